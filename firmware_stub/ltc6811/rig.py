"""A chain of boards, with their cells or a bench supply, as eyes, hands and meters find it."""

import math
import re
from collections.abc import Mapping
from typing import Any

from firmware_stub.clock import Clock
from firmware_stub.ltc6811.chip import Chip
from firmware_stub.ltc6811.hardware import CELLS, INPUTS, Hardware
from firmware_stub.ltc6811.isospi import IsoSpi
from firmware_stub.ltc6811.linduino import Linduino
from firmware_stub.rig import Observation, Rig

_LOWEST_WORKING_VOLTS = 11.0
_BENCH_VOLTS = 30.0
_BOARD_AMPS = 0.008
_SHORT_OHMS = 0.4
# How long a scope goes on showing a clock that has stopped.
_TRACE_S = 1.0
_BENCH_FILE = """version = 1

[instruments.meter]
model = "34401a"
address = "sim://34401a"
serial = "EMULATED"
measures = ["rail voltage", "reference voltage"]

[instruments.supply]
model = "dp832"
address = "sim://dp832"
channel = 1
ceiling_v = 30
ceiling_a = 0.1
"""


class Ltc6811Rig(Rig):
    """`chips[0]` is nearest the bridge. The boards start on their cells, since a pty's client has no hands."""

    actions = (
        *("connect cells", "connect supply", "supply on", "supply off", "disconnect"),
        *("unplug bridge", "plug bridge"),
    )
    probe_points = ("rail voltage N", "reference voltage N")
    bench_file = _BENCH_FILE

    def __init__(self, clock: Clock, bus: IsoSpi, bridge: Linduino, more_in_stock: bool) -> None:
        super().__init__(clock)
        self.bus = self.buses["spi"] = bus
        self.bridge = self.devices[""] = bridge
        self._more_in_stock = more_in_stock
        # By their places in the whole chain, which a board keeps when a shorter one is lined up.
        self._boards = dict(enumerate(bus.chips, 1))
        self._source: str | None = "cells"
        self._supply_volts = 0.0

    @property
    def chips(self) -> list[Chip]:
        for chip in self.bus.chips:
            chip.catch_up(self.clock.now())
        return self.bus.chips

    def set_supply(self, volts: float) -> None:
        self._supply_volts = volts
        self._connect(self._source)

    def observe(self, quantity: str, position: int | None) -> Observation:
        on_supply = [chip for chip in self.chips if chip.hardware.powered and not chip.hardware.on_cells]
        match quantity, re.fullmatch(r"channel (\d+) resistance", quantity):
            case "board count", _:
                return len(self.chips)
            case "supply voltage", _:
                return self._supply_volts
            case "supply current", _:
                return _BOARD_AMPS * len(on_supply)
            case _, re.Match() as channel if int(channel[1]) in INPUTS:
                return self._chip(position or min(self._boards)).hardware.input_ohms[int(channel[1])]
        return self._observe_board(quantity, self._chip(position or min(self._boards)))

    def act(self, action: str, position: int | None) -> None:
        match action:
            case "connect cells" | "connect supply":
                self._connect(action.removeprefix("connect "))
            case "disconnect":
                self._connect(None)
            case "supply on" | "supply off":
                self.set_supply(_BENCH_VOLTS if action == "supply on" else 0.0)
            case "unplug bridge" | "plug bridge":
                self.bridge.plugged = action == "plug bridge"
                self.bridge.restart()
            case _ if action.startswith("line up "):
                self._line_up([int(place) for place in action.split()[2:]])
            case _:
                raise KeyError(f"Nobody can {action!r} on an LTC6811 bench.")

    def show(self) -> list[str]:
        source = {"cells": "on cells", "supply": f"on the supply at {self._supply_volts:g} V", None: "disconnected"}
        lines = [
            f"LTC6811 boards, {source[self._source]}; the bridge is {'in' if self.bridge.plugged else 'unplugged'}",
            f"{'Board':<6}{'Chip':<8}{'5 V':<7}{'3 V':<7}{'Channel':<9}{'SCLK':<10}Discharge resistors",
        ]
        for position, chip in enumerate(self.chips, 1):
            state = "off" if not chip.hardware.powered else "asleep" if chip.asleep else "awake"
            channel = "-" if chip.multiplexer.closed_input is None else chip.multiplexer.closed_input
            clock = ("as input", "inverted")[chip.hardware.inverts_clock] if self._clock_shows(chip) else "-"
            hot = "  ".join(f"{n}: {volts:.2f} V" for n in CELLS if (volts := _resistor_volts(chip, n)))
            rails = f"{_rail_volts(chip):<7.3f}{chip.reference_volts:<7.3f}"
            lines.append(f"{position:<6}{state:<8}{rails}{channel:<9}{clock:<10}{hot or '-'}"[:78])
        return lines

    def memory(self) -> dict[str, Any]:
        return {"loose bridge": self.bridge.falls_out_under_discharge}

    def recall(self, memory: Mapping[str, Any]) -> None:
        self.bridge.falls_out_under_discharge &= memory.get("loose bridge", True)

    def _line_up(self, places: list[int]) -> None:
        if self._more_in_stock:
            self._boards |= {place: Chip(Hardware()) for place in places if place not in self._boards}
        elif len(places) == len(self._boards):
            self._boards = dict(zip(places, self._boards.values(), strict=True))
        self.bus.link([self._boards[place] for place in places if place in self._boards])
        self._connect(self._source)

    def _chip(self, position: int) -> Chip:
        # A place in the chain that is empty measures as an unpowered board does.
        chip = self._boards.get(position) or Chip(Hardware(powered=False))
        chip.catch_up(self.clock.now())
        return chip

    def _observe_board(self, quantity: str, chip: Chip) -> Observation:
        hardware = chip.hardware
        resistor = re.fullmatch(r"cell (\d+) resistor voltage( on| off)?", quantity)
        if resistor and int(resistor[1]) in CELLS:
            return _resistor_volts(chip, int(resistor[1]))
        match quantity:
            case "lowest resistance":
                return _SHORT_OHMS if hardware.shorted_pair else math.inf
            case "shorted pair":
                return hardware.shorted_pair
            case "supply holds its voltage":
                return not hardware.shorted_pair
            case "rail voltage":
                return _rail_volts(chip)
            case "reference voltage":
                return chip.reference_volts
            case "clock is inverted":
                return self._clock_shows(chip) and hardware.inverts_clock
        raise KeyError(f"An LTC6811 board has no {quantity!r}.")

    def _clock_shows(self, chip: Chip) -> bool:
        last = chip.multiplexer.last_clock
        return last is not None and self.clock.now() - last <= _TRACE_S

    def _connect(self, source: str | None) -> None:
        self._source = source
        powered = source == "cells" or (source == "supply" and self._supply_volts >= _LOWEST_WORKING_VOLTS)
        for chip in self.chips:
            if (powered, source == "cells") != (chip.hardware.powered, chip.hardware.on_cells):
                chip.hardware.powered, chip.hardware.on_cells = powered, source == "cells"
                chip.power_cycle(self.clock.now())


def _rail_volts(chip: Chip) -> float:
    """A sleeping chip does not drive its regulator."""
    return 0.0 if chip.asleep else chip.hardware.rail


def _resistor_volts(chip: Chip, cell: int) -> float:
    return chip.hardware.resistor_volts(cell, cell in chip.discharging)
