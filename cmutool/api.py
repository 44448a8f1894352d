"""The Python API. It is a thin front for the driver, so that the driver can change and users' programs need not."""

from collections.abc import Iterator
from contextlib import contextmanager

from cmutool.boards.cmu.driver.numbering import number_and_save
from cmutool.boards.cmu.driver.saving import Ranges, save_checked
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.driver.survey import survey_ids
from cmutool.boards.cmu.protocol import MAX_BOARDS, Calibration
from cmutool.boards.cmu.steps.questions import PLAUSIBLE_C, PLAUSIBLE_MV
from cmutool.errors import CalibrationError, InputError
from cmutool.interrupts import uninterrupted
from cmutool.port import Ports


class Board:
    """One CMU. Get it from `String.board`."""

    def __init__(self, string: CmuString, id: int) -> None:
        self.id = id
        self._string = string
        self._cmu = string.board(id)
        self._ranges = Ranges.of(string.firmware)

    def voltage_mv(self) -> int:
        return self._cmu.voltage()

    def bolt_voltage_mv(self) -> int:
        return self._cmu.bolt_voltage()

    def temperature_c(self) -> int:
        return self._cmu.temperature()

    def link_voltage_mv(self) -> int | None:
        """None while the link measurement is switched off."""
        return self._cmu.link_voltage()

    def set_bypass(self, on: bool) -> None:
        self._string.set_bypass(self.id, bool(on))

    def set_alarm(self, on: bool) -> None:
        self._string.set_alarm(self.id, bool(on))

    def saved_calibration(self) -> Calibration | None:
        """What the flash holds, or None if nothing was ever saved."""
        return self._cmu.flash()

    def calibrate(self, voltage_mv: float, temperature_c: float | None = None) -> Calibration:
        """Calibrates to these true values, saves, and returns what the flash then holds.

        A value out of range raises CalibrationError, and the board keeps the values that it had.
        """
        _require("voltage_mv", voltage_mv, *PLAUSIBLE_MV)
        if temperature_c is not None:
            _require("temperature_c", temperature_c, *PLAUSIBLE_C)
        before = self._cmu.ram()
        try:
            values = self._calibrate_ram(voltage_mv, temperature_c)
        except BaseException:
            self._cmu.write("voltage_word", before.voltage_word)
            self._cmu.write("temperature_offset", before.temperature_offset)
            raise
        saved = save_checked(self._cmu, self._string.firmware, self._ranges, values)
        if saved.flash is None or saved.differences:
            raise CalibrationError(f"CMU {self.id} did not keep its calibration: {'; '.join(saved.differences)}.")
        return saved.flash

    def _calibrate_ram(self, voltage_mv: float, temperature_c: float | None) -> dict[str, int]:
        values = {"voltage_word": self._cmu.calibrate_voltage(voltage_mv)[0]}
        good = True
        if temperature_c is not None:
            values["temperature_offset"], reading = self._cmu.calibrate_temperature(temperature_c)
            # The offset wraps, so a dead sensor can give one that is in range.
            good = abs(reading - temperature_c) <= 1
        for field, value in values.items():
            if not self._ranges.allow(field, value, None, self._string.firmware):
                raise CalibrationError(
                    f"CMU {self.id} would need the {field.replace('_', ' ')} {value}, which is out of range.",
                    "Check the reading. If it is right, the board is faulty.",
                )
        if not good:
            raise CalibrationError(f"CMU {self.id} does not read the temperature that it was calibrated to.")
        return values


class String:
    """A daisy chain of CMUs. Get it from `connect`."""

    def __init__(self, string: CmuString) -> None:
        self._string = string

    @property
    def firmware(self) -> str:
        """One of early, rev61 and rev64."""
        return self._string.firmware.name

    @property
    def simulated(self) -> bool:
        return self._string.line.port.simulated

    def number(self, first: int = 1) -> list[Board]:
        """Numbers the boards along the string, and saves the IDs."""
        _require("first", first, 1, MAX_BOARDS)
        ids = number_and_save(self._string, first, Ranges.of(self._string.firmware))
        return [self.board(board) for board in ids]

    def boards(self) -> list[Board]:
        """The boards in the order of the string. Raises InputError unless each has an ID of its own."""
        found = survey_ids(self._string)
        if not found.numbered:
            raise InputError("The string is not numbered.", "Call number() first.")
        return [self.board(board) for board in found.boards]

    def board(self, id: int) -> Board:
        _require("id", id, 1, MAX_BOARDS)
        return Board(self._string, int(id))

    def reset(self) -> None:
        """Sends a break: outputs go off, and unsaved values are lost."""
        self._string.send_break()


@contextmanager
def connect(port: str) -> Iterator[String]:
    """Opens a device, pyserial URL or sim:// address. Every bypass and alarm goes off at the end of the block."""
    with Ports(port) as ports:
        string = CmuString(ports.open())
        try:
            yield String(string)
        finally:
            with uninterrupted():
                string.make_safe()


def _require(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} is {value}.", f"It must be from {low} to {high}.")
