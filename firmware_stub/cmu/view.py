"""The jig as text, for a trainee who plays the technician."""

from collections.abc import Collection, Sequence

from firmware_stub.cmu.readings import Readings

_HEADER = "Place  ID  LEDs             Pads V  JTAG V    °C       mA  Beeper kHz  TX- kHz"


def draw(supply: float, current: float, comms: bool, boards: Sequence[Readings], bridged: Collection[int]) -> list[str]:
    firmware = boards[0].board.hardware.firmware.name
    programs = {readings.board.program for readings in boards}
    running = "" if programs == {"testical"} else f", {programs.pop() if len(programs) == 1 else 'mixed programs'}"
    plugs = "" if comms else "   comms unplugged"
    rows = [
        f"{place:5}  {'bridged out' if place in bridged else _row(readings)}"
        for place, readings in enumerate(boards, 1)
    ]
    return [f"{firmware} CMUs{running}   supply {supply:.3f} V  {current:.3f} A{plugs}", _HEADER, *rows]


def _row(seen: Readings) -> str:
    if not seen.board.powered:
        return "no power"
    lit = {"blue": seen.blue_led, "yellow": seen.yellow_led, "red": seen.red_led}
    leds = " ".join(colour if on else ".".center(len(colour)) for colour, on in lit.items())
    sound = "beep" if seen.beeper else ""
    return (
        f"{seen.board.ram.id:2}".ljust(4)
        + f"{leds}  {seen.pad_voltage:6.3f}  {seen.jtag_voltage:6.3f}  {seen.temperature:4.1f}"
        + f"  {seen.quiescent_current * 1000:7.2f}  {sound:4}{_kilohertz(seen.beeper_frequency):>6}"
        + f"  {_kilohertz(seen.clock_frequency):>7}"
    )


def _kilohertz(hertz: float) -> str:
    return f"{hertz / 1000:.2f}" if hertz else "-"
