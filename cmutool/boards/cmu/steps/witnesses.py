"""Asks for the readings that a board is calibrated to, and checks each against the bench's other readings."""

from dataclasses import replace
from statistics import median

from cmutool.boards.cmu.steps.fixture import At
from cmutool.boards.cmu.steps.questions import PAD_VOLTAGE, TEMPERATURE
from cmutool.procedure import number

VOLTAGE_DOUBT = number("voltage_doubt_mv", 20, "7c: question a reading this far from the supply's, in mV")
TEMPERATURE_DOUBT = number("temperature_doubt_c", 10, "7d: question a reading this far from the other boards', in °C")


def measure_pad_voltage(at: At) -> float:
    def doubt(millivolts: float) -> str | None:
        supply = at.about(None).earlier("0", "supply voltage")
        if supply is None or round(abs(millivolts - supply * 1000), 3) <= at.settings[VOLTAGE_DOUBT]:
            return None
        return f"{millivolts / 1000:g} V is {abs(millivolts - supply * 1000):.0f} mV from the supply's {supply:g} V."

    how = f"Put the precise meter's probes right on the + and - pads of CMU {at.board}."
    return at.measure(replace(PAD_VOLTAGE, how=how, doubt=doubt))


def measure_temperature(at: At) -> float:
    def doubt(celsius: float) -> str | None:
        readings = (at.about(board).earlier("7d", "temperature") for board in at.roster if board != at.board)
        others = [reading for reading in readings if reading is not None]
        if not others or abs(celsius - median(others)) <= at.settings[TEMPERATURE_DOUBT]:
            return None
        return f"{celsius:g} °C is far from the other boards' {median(others):g} °C."

    how = f"Aim the non-contact thermometer at U1, the microcontroller of CMU {at.board}."
    return at.measure(replace(TEMPERATURE, how=how, doubt=doubt))
