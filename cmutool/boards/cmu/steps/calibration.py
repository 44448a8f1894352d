"""Steps 7c, 7d and 7k, which the guided test and batch calibration share."""

from cmutool.boards.cmu.driver.saving import undo
from cmutool.boards.cmu.limits import TEMPERATURE_ERROR, TEMPERATURE_OFFSET, VOLTAGE_ERROR, VOLTAGE_WORD
from cmutool.boards.cmu.steps.fixture import At, CmuFixture, flash_detail
from cmutool.boards.cmu.steps.witnesses import (
    TEMPERATURE_DOUBT,
    VOLTAGE_DOUBT,
    measure_pad_voltage,
    measure_temperature,
)
from cmutool.procedure import NotTested, Scope, Sheet

sheet = Sheet[CmuFixture]()


@sheet.step(
    "7c",
    "Calibrate the voltage",
    Scope.BLOCK,
    uses=[VOLTAGE_WORD, VOLTAGE_ERROR, VOLTAGE_DOUBT],
    needs=["2", "7a"],
    kept_by="7k",
)
def voltage(at: At) -> None:
    calibrate_voltage(at, measure_pad_voltage(at))


def calibrate_voltage(at: At, meter: float, done: tuple[int, int] | None = None) -> None:
    """`done` is the word and the reading, where the board has been calibrated already."""
    good = False
    try:
        word, reading = done or at.fixture.board(at).calibrate_voltage(meter)
        good = at.check("voltage word", word, VOLTAGE_WORD)
        good &= at.check("voltage error", round(reading - meter, 3), VOLTAGE_ERROR)
    finally:
        if not good:
            undo(at.fixture.board(at), at.fixture.string(at).firmware, "voltage_word")


@sheet.step(
    "7d",
    "Calibrate the temperature",
    Scope.BLOCK,
    uses=[TEMPERATURE_OFFSET, TEMPERATURE_ERROR, TEMPERATURE_DOUBT],
    needs=["7c"],
    kept_by="7k",
)
def temperature(at: At) -> None:
    calibrate_temperature(at, measure_temperature(at))


def calibrate_temperature(at: At, thermometer: float, done: tuple[int, int] | None = None) -> None:
    """`done` is the offset and the reading, where the board has been calibrated already."""
    cmu, firmware = at.fixture.board(at), at.fixture.string(at).firmware
    word = at.earlier("7c", "voltage word")
    good = False
    try:
        offset, reading = done or cmu.calibrate_temperature(thermometer, None if word is None else int(word))
        good = at.check("temperature offset", offset / firmware.offset_steps_per_degree, TEMPERATURE_OFFSET)
        good &= at.check("temperature error", round(reading - thermometer, 3), TEMPERATURE_ERROR)
    finally:
        if not good:
            undo(cmu, firmware, "temperature_offset")


@sheet.step("7k", "Save, and read the flash back", Scope.BLOCK, needs=["7a"])
def save(at: At) -> None:
    cmu, firmware = at.fixture.board(at), at.fixture.string(at).firmware
    if at.result_of("7c") in ("fail", "untested") or at.result_of("7d") == "fail":
        undo(cmu, firmware, "voltage_word", "temperature_offset")
        raise NotTested("There is no good calibration to save.")
    values = {}
    if (word := at.earlier("7c", "voltage word")) is not None:
        values["voltage_word"] = int(word)
    if (offset := at.earlier("7d", "temperature offset")) is not None:
        values["temperature_offset"] = round(offset * firmware.offset_steps_per_degree)
    if divider := at.earlier("7i", "beeper divider"):
        cmu.set_divider(int(divider))
    saved = at.fixture.save(at, values)
    remark = "; ".join(saved.differences).capitalize()
    at.verify("flash holds the calibration", not saved.differences, remark=remark, detail=flash_detail(saved))
