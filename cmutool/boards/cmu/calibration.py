"""The one way to change a CMU's flash: try a value in RAM, judge it, undo it if it is bad, save, and read back.

Two facts shape it. A line for an ID runs on every board with that ID, and only the last one's reply arrives, so a
board must first be shown to be alone. And `u` saves all of RAM, which anyone may have changed and any gap in the
power resets. So RAM is never trusted: callers hold the values that they want, and everything else comes from flash.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from cmutool.boards.cmu.driver.board import Cmu
from cmutool.boards.cmu.driver.numbering import require_room
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.driver.survey import is_alone
from cmutool.boards.cmu.limits import Ranges
from cmutool.boards.cmu.protocol import LINK_OFF, REV64, Calibration, Firmware
from cmutool.errors import HardwareError, InputError
from cmutool.interrupts import uninterrupted

# By field of Calibration.
Values = Mapping[str, int]
# Before rev64 the temperature is measured from about absolute zero, and scaled by the voltage word.
ABSOLUTE_ZERO_C = -275


class SharedId(InputError):
    def __init__(self, board: int) -> None:
        super().__init__(
            f"Several boards have the ID {board}, and all of them would get one board's values.",
            "Number the string first. Nothing was changed.",
        )


@dataclass(frozen=True)
class Trial:
    """One field calibrated in RAM. Readings are in mV or °C."""

    board: int
    field: str
    target: float
    # What the board read before, and with which value of the field.
    found: int
    old_value: int
    # What it reads now.
    reading: int
    # What to save: the field's new value, and any other that had to move with it.
    values: Values
    # Why it was undone, as a sentence. Empty for a good trial.
    problem: str

    @property
    def value(self) -> int:
        return self.values[self.field]


@dataclass(frozen=True)
class Saved:
    """What a board's flash should hold after a save, and what it does."""

    wanted: Calibration
    flash: Calibration | None
    # Fields for which RAM had a value that nobody asked for. They kept their saved ones.
    put_back: tuple[str, ...] = ()

    @property
    def differences(self) -> list[str]:
        """Empty if, and only if, flash holds what was asked for."""
        if self.flash is None:
            return ["the flash is blank"]
        return [
            f"{field_name(field)} is {getattr(self.flash, field)}, not {value}"
            for field, value in vars(self.wanted).items()
            if value is not None and value != getattr(self.flash, field)
        ]


class Calibrator:
    """Make one for each piece of work: it remembers which boards are `alone` at their IDs, and their flash."""

    def __init__(self, string: CmuString, ranges: Ranges | None = None, alone: Iterable[int] = ()) -> None:
        self.string = string
        self.ranges = ranges or Ranges.of(string.firmware)
        self._alone = set(alone)
        self._flash: dict[int, Calibration] = {}

    def require_alone(self, board: int) -> Cmu:
        """Raises SharedId if another board has this ID too."""
        if board not in self._alone and not is_alone(self.string, board):
            raise SharedId(board)
        self._alone.add(board)
        return self.string.board(board)

    def prepare(self, board: int) -> None:
        """Does early, and once, what a trial or a save must do first. It changes nothing."""
        if board not in self._flash:
            self._look(board)

    def trial(self, board: int, field: str, target: float = 0, pending: Values | None = None) -> Trial:
        """Calibrates one field in RAM, starting from flash and the `pending` values of earlier good trials.

        A trial that is bad or cut short is undone.
        """
        self.prepare(board)
        cmu, start = self.string.board(board), replace(self._flash[board], **pending or {})
        touched = {name: getattr(start, name) for name in (field, "voltage_word", "temperature_offset")}
        cmu.write_changes(cmu.values(touched), touched)
        good = False
        try:
            celsius = cmu.temperature(sure=True) if self._must_keep_temperature(field, start) else None
            found, value, reading = cmu.calibrate(field, target)
            values = {field: value}
            problem = self.problem_with(board, field, target, value, reading)
            if celsius is not None and not problem:
                values["temperature_offset"] = offset_that_keeps(celsius, start, value)
                cmu.write("temperature_offset", values["temperature_offset"])
            good = not problem
        finally:
            if not good:
                with uninterrupted():
                    for name, old in touched.items():
                        cmu.write(name, old)
        return Trial(board, field, target, found, getattr(start, field), reading, values, problem)

    def problem_with(self, board: int, field: str, target: float, value: int, reading: int) -> str:
        """Why a calibration must not be kept, or "". An offset wraps, so its range alone proves nothing."""
        if not self.ranges.allow(field, value) or (field, value) == ("link_offset", LINK_OFF):
            return f"CMU {board} would need the {field_name(field)} {value}, which is out of range."
        if field == "link_offset":
            return ""
        quantity = "temperature" if field == "temperature_offset" else "voltage"
        allowed = self.ranges.temperature_error if quantity == "temperature" else self.ranges.voltage_error
        if not allowed.holds(round(reading - target, 3)):
            return f"CMU {board} does not read the {quantity} that it was calibrated to: {reading} {allowed.unit}."
        return ""

    def save(self, board: int, values: Values | None = None) -> Saved:
        """Saves these values and the ID, and reads the flash back. Every other field keeps what flash has.

        A value that is out of range is not saved, and so shows among the differences.
        """
        cmu, values = self.string.board(board), values or {}
        ram, old = self._look(board, values)
        fit = {field: value for field, value in values.items() if self.ranges.allow(field, value, getattr(old, field))}
        safe, wanted = replace(old, id=board, **fit), replace(old, id=board, **values)
        cmu.write_changes(vars(ram), vars(safe))
        del self._flash[board]
        flash = cmu.save(safe)
        if flash != safe:
            # Damage that the return path undid may have kept `u` from running, so the board gets a second chance.
            cmu.write_changes(vars(cmu.ram()), vars(safe))
            flash = cmu.save(safe)
        return Saved(wanted, flash, tuple(field for field in unsaved_fields(ram, old) if field not in values))

    def undo(self, board: int) -> list[str]:
        """Gives RAM the saved values again, but for the ID. Returns the fields that had others."""
        ram, flash = self._look(board)
        self.string.board(board).write_changes(vars(ram), vars(flash))
        return unsaved_fields(ram, flash)

    def save_ids(self, ids: Sequence[int], values: Mapping[int, Values] | None = None) -> list[Saved]:
        """For a string that was just given these IDs: saves them, with any `values` for each board."""
        # Each must answer before any is saved, since numbering has no echo to check.
        for board in ids:
            self.string.board(board).value("id")
        self._alone, self._flash = set(ids), {}
        return [self.save(board, (values or {}).get(board)) for board in ids]

    def number(self, first: int = 1, values: Mapping[int, Values] | None = None) -> list[Saved]:
        """Numbers the whole string and saves the IDs. Raises HardwareError unless each reached flash."""
        if first > 1:
            require_room(first, self.string.count_all())
        ids = range(first, first + self.string.number(first))
        saves = self.save_ids(ids, values)
        for board, saved in zip(ids, saves, strict=True):
            if not saved.flash or saved.flash.id != board:
                raise HardwareError(f"CMU {board} did not keep its ID in flash.", "Try again; if it fails, replace it.")
        return saves

    def _look(self, board: int, expected: Values | None = None) -> tuple[Calibration, Calibration]:
        """What RAM and flash hold."""
        cmu = self.require_alone(board)
        if flash := self._flash.get(board):
            ram = cmu.ram({**vars(flash), **(expected or {})})
            return replace(ram, clock_word=ram.clock_word or flash.clock_word), flash
        ram, self._flash[board] = cmu.ram_and_flash(expected)
        return ram, self._flash[board]

    def _must_keep_temperature(self, field: str, start: Calibration) -> bool:
        return field == "voltage_word" and temperature_rests_on_word(start, self.ranges)


def was_calibrated(values: Calibration, firmware: Firmware) -> bool:
    """Whether the voltage was ever calibrated. A new rev64 board has one word, its chip's own, for both voltages."""
    return values.voltage_word != (values.bolt_word if firmware is REV64 else firmware.new_board.voltage_word)


def temperature_rests_on_word(values: Calibration, ranges: Ranges) -> bool:
    """Whether a new voltage word would spoil a temperature that was right."""
    firmware = ranges.firmware
    sound = all(ranges.allow(field, getattr(values, field)) for field in ("voltage_word", "temperature_offset"))
    return firmware is not REV64 and sound and (was_calibrated(values, firmware) or values.temperature_offset != 0)


def offset_that_keeps(celsius: float, old: Calibration, new_word: int) -> int:
    """The temperature offset with which a board that reads `celsius` still does so with a new word. Not for rev64."""
    kelvin = celsius + old.temperature_offset - ABSOLUTE_ZERO_C
    return old.temperature_offset + round(kelvin * (new_word / old.voltage_word - 1))


def unsaved_fields(ram: Calibration, flash: Calibration) -> list[str]:
    """The fields, but for the ID, that RAM has another value for."""
    return [field for field, value in vars(ram).items() if field != "id" and value != getattr(flash, field)]


def field_name(field: str) -> str:
    return "ID" if field == "id" else field.replace("_", " ")
