"""Saving to flash. `u` saves all of RAM, so whatever someone left there is looked at first."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from cmutool.boards.cmu.driver.board import Cmu
from cmutool.boards.cmu.limits import LINK_OFFSET, TEMPERATURE_OFFSET, VOLTAGE_WORD
from cmutool.boards.cmu.protocol import LINK_OFF, OCTAVE_BITS, Calibration, Firmware
from cmutool.limits import Limit
from cmutool.procedure.settings import Settings

RANGE_SETTINGS = [VOLTAGE_WORD, TEMPERATURE_OFFSET, LINK_OFFSET]
# Each count moves the clock by a quarter of a percent. Much further, and the baud rate is lost.
_CLOCK_TRIM_COUNTS = 8


@dataclass(frozen=True)
class Ranges:
    """The calibration values that may be saved."""

    word: Limit
    temperature_offset: Limit
    link_offset: Limit

    @classmethod
    def of(cls, firmware: Firmware, settings: Settings | None = None) -> "Ranges":
        settings = settings or Settings(RANGE_SETTINGS)
        settings.firmware = firmware.name
        return cls(settings[VOLTAGE_WORD], settings[TEMPERATURE_OFFSET], settings[LINK_OFFSET])

    def allow(self, field: str, value: int, saved: int | None, firmware: Firmware) -> bool:
        match field:
            case "voltage_word" | "bolt_word":
                return self.word.holds(value)
            case "temperature_offset":
                return self.temperature_offset.holds(value / firmware.offset_steps_per_degree)
            case "link_offset":
                return value == LINK_OFF or self.link_offset.holds(value)
            case "clock_word" if saved is not None:
                return abs((value & ~OCTAVE_BITS) - (saved & ~OCTAVE_BITS)) <= _CLOCK_TRIM_COUNTS
        return True


@dataclass(frozen=True)
class Saved:
    wanted: Calibration
    flash: Calibration | None
    # Fields that were out of range in RAM, and got their saved values back.
    put_back: list[str]

    @property
    def differences(self) -> list[str]:
        if self.flash is None:
            return ["the flash is blank"]
        return [
            f"{field.replace('_', ' ')} is {getattr(self.flash, field)}, not {value}"
            for field, value in vars(self.wanted).items()
            if value is not None and value != getattr(self.flash, field)
        ]


def save_checked(
    cmu: Cmu, firmware: Firmware, ranges: Ranges, values: Mapping[str, int], trust_ram: bool = True
) -> Saved:
    """Saves `values` with the rest of RAM, and reads the flash back.

    Without `trust_ram`, the other values keep what flash has even where RAM has something in range, since damage can
    calibrate a value that nobody named. The clock word has no such command.
    """
    ram = cmu.ram(values)
    before = cmu.flash(ram) or firmware.new_board
    unsaved = [
        field
        for field in firmware.letters
        if field not in (*values, "id") and getattr(before, field) not in (None, getattr(ram, field))
    ]
    put_back = [
        field for field in unsaved if not ranges.allow(field, getattr(ram, field), getattr(before, field), firmware)
    ]
    from_flash = put_back if trust_ram else {*unsaved} - {"clock_word"} | {*put_back}
    wanted = replace(ram, **{field: getattr(before, field) for field in from_flash}, **values)
    write_changes(cmu, ram, wanted)
    cmu.save()
    flash = cmu.flash(wanted)
    if Saved(wanted, flash, []).differences:
        # Damage that the return path undid may have kept `u` from running, so the board gets a second chance.
        write_changes(cmu, cmu.ram(), wanted)
        cmu.save()
        flash = cmu.flash(wanted)
    return Saved(wanted, flash, sorted(put_back))


def undo(cmu: Cmu, firmware: Firmware, *fields: str) -> None:
    """Gives these fields their saved values again."""
    saved = cmu.flash() or firmware.new_board
    for field in fields:
        cmu.write(field, getattr(saved, field))


def write_changes(cmu: Cmu, ram: Calibration, wanted: Calibration) -> None:
    for field, value in vars(wanted).items():
        if value != getattr(ram, field):
            cmu.write(field, value)
