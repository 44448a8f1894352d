"""The jig: a string of CMUs on one supply, as eyes, hands and meters find it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from firmware_stub.clock import Clock
from firmware_stub.cmu.board import Board
from firmware_stub.cmu.drift import Drift
from firmware_stub.cmu.firmware import Calibration
from firmware_stub.cmu.hardware import BOARD_FAULTS
from firmware_stub.cmu.line import Line
from firmware_stub.cmu.readings import BOARD_QUANTITIES, Readings
from firmware_stub.cmu.service.harm import Harm
from firmware_stub.cmu.view import draw
from firmware_stub.rig import Observation, Rig

_LOWEST_WORKING_VOLTS = 2.0
_BELOW_BYPASS_VOLTS = 3.3
# How long a scope goes on showing traffic that has stopped.
_TRACE_S = 5.0
# How many of a board's values the first release kept in the record.
_FIRST_MEMORY_VALUES = 6


class CmuRig(Rig):
    """`boards[0]` is at position 1. Boards keep their places when they are bridged out."""

    actions = (
        *("bridge N", "unbridge N", "short link N", "unshort link N", "program N"),
        *("power cycle", "supply off", "supply on", "supply down", "unplug comms", "plug comms"),
        *("unplug adapter", "plug adapter", "boards off", "boards on"),
    )
    probe_points = (
        *("supply voltage", "jtag voltage N", "pad voltage N"),
        *("beeper frequency N", "clock frequency N", "quiescent current N"),
    )

    def __init__(self, clock: Clock, boards: list[Board], line: Line, supply: float) -> None:
        super().__init__(clock)
        self.boards = boards
        self.line = line
        self.devices[""] = line
        self.bridged: set[int] = set()
        self.supply = self._dial = supply
        self._on_jig = True
        self._drift: Drift | None = None
        line.before_boards_act = self._follow_drift
        self._connect(at_once=True)

    def set_supply(self, volts: float) -> None:
        """As a programmable supply does it: boards that get power take their time to start."""
        self.line.catch_up(self.clock.now())
        self.supply = volts
        self._dial = volts or self._dial
        self._connect(at_once=False)

    def drift(self, volts: float = 0.0, degrees: float = 0.0, seconds: float = 0.0) -> None:
        """From now, the supply rises by `volts` and the room by `degrees`, evenly over `seconds` or at once."""
        self._follow_drift()
        self._drift = Drift(volts, degrees, self.clock.now(), seconds)
        self._follow_drift()

    def set_cell(
        self, position: int, volts: float | None = None, degrees: float | None = None, link_mv: float | None = None
    ) -> None:
        """With `volts`, the board is on a cell of its own from now on."""
        self._catch_up()
        hardware = self._board(position).hardware
        changes = {"cell": volts, "temperature": degrees, "link_mv": link_mv}
        vars(hardware).update({name: value for name, value in changes.items() if value is not None})
        self._connect(at_once=True)

    def add_fault(self, position: int, name: str) -> None:
        self._catch_up()
        BOARD_FAULTS[name].apply(self._board(position).hardware)

    def harm(self) -> Harm:
        """What has been done to boards while they were in service."""
        line = self.line
        line.bring_up_to_date(self.clock.now())
        line.status_count.wait_until(self.clock.now())
        chips = {f"board {place}": board.chip for place, board in enumerate(self.boards, 1)}
        if line.bmu:
            chips["the BMU"] = line.bmu.chip
        changes = [f"{name} {what}" for name, chip in chips.items() for what in dict.fromkeys(chip.changes)]
        dangers = [f"{name} {what}" for name, chip in chips.items() for what in dict.fromkeys(chip.dangers)]
        if line.false_status_bytes:
            dangers.append(f"the host sent {line.false_status_bytes} bytes that count as status")
        return Harm(changes, dangers, line.status_count)

    def power_cycle(self) -> None:
        self.line.catch_up(self.clock.now())
        for board in self.boards:
            board.power_off(self.clock.now())
        self._connect(at_once=True)

    def readings(self, position: int) -> Readings:
        self._catch_up()
        return Readings(self._board(position), self.clock.now())

    def observe(self, quantity: str, position: int | None) -> Observation:
        self._catch_up()
        if position is not None:
            return self._observe_board(quantity, position)
        match quantity:
            case "board count":
                return len(self.boards)
            case "supply voltage":
                return self.supply
            case "supply current":
                on_supply = [board for board in self.boards if board.hardware.cell is None]
                return sum(Readings(board, self.clock.now()).quiescent_current for board in on_supply)
            case "hardware revision":
                return self.boards[0].hardware.firmware.hardware_revision
        raise KeyError(f"A CMU bench has no {quantity!r}.")

    def act(self, action: str, position: int | None) -> None:
        now = self.clock.now()
        self.line.catch_up(now)
        match action, position:
            case "bridge", int(place):
                self._board(place)
                self.bridged.add(place)
            case "unbridge", int(place):
                self._board(place)
                self.bridged.discard(place)
            case "short link" | "unshort link", int(place):
                self._board(place).hardware.link_shorted = action == "short link"
            case "program", int(place):
                if self._board(place).powered:
                    self._board(place).load_by_jtag(now)
            case "supply on" | "supply off", None:
                self.supply = self._dial if action == "supply on" else 0.0
            case "supply down", None:
                self.supply = min(self.supply, _BELOW_BYPASS_VOLTS)
            case "power cycle", None:
                self.power_cycle()
            case "unplug comms" | "plug comms", None:
                self.line.returns = action == "plug comms"
                self.line.rewired(now)
            case "unplug adapter", None:
                self.line.unplug(now)
            case "plug adapter", None:
                self.line.replug(now)
            case "boards off" | "boards on", None:
                self._on_jig = action == "boards on"
            case _:
                raise KeyError(f"Nobody can {action!r} at position {position} of a CMU bench.")
        self._connect(at_once=True)

    def show(self) -> list[str]:
        current = float(self.observe("supply current", None))
        readings = [Readings(board, self.clock.now()) for board in self.boards]
        return draw(self.supply, current, self.line.returns, readings, self.bridged)

    def memory(self) -> dict[str, Any]:
        return {
            "flash": [board.flash and list(vars(board.flash).values()) for board in self.boards],
            "programs": [board.program for board in self.boards],
            "bridged": sorted(self.bridged),
        }

    def recall(self, memory: Mapping[str, Any]) -> None:
        for board, values, program in zip(
            self.boards, memory.get("flash", []), memory.get("programs", []), strict=False
        ):
            board.chip.saves.clear()
            board.chip.shipped = Calibration(*values) if values else None
            board.software.program = program
            if values and len(values) == _FIRST_MEMORY_VALUES:
                # Chips had no factory data then, so this one is given the oscillator that its clock word suits.
                factory = board.hardware.factory
                steps = *factory.clock_steps[:2], Calibration(*values).clock_word & 0xFF, factory.clock_steps[3]
                board.hardware.factory = replace(factory, clock_steps=steps)
        self.bridged = set(memory.get("bridged", []))
        finished = {place for place, board in enumerate(self.boards, 1) if board.software.in_service}
        if finished and self.bridged:
            # Boards that got their battery's program have left the workshop. The ones that were held back return.
            self.bridged = finished
        self.power_cycle()

    def _board(self, position: int) -> Board:
        if not 1 <= position <= len(self.boards):
            raise KeyError(f"There is no board at position {position}.")
        return self.boards[position - 1]

    def _observe_board(self, quantity: str, position: int) -> Observation:
        board = self._board(position)
        if quantity in ("input signal", "output signal"):
            last = board.last_input if quantity == "input signal" else board.last_output
            return last >= max(self.line.last_write, self.clock.now() - _TRACE_S)
        if quantity not in BOARD_QUANTITIES:
            raise KeyError(f"A CMU has no {quantity!r}.")
        value: Observation = getattr(Readings(board, self.clock.now()), quantity.replace(" ", "_"))
        return value

    def _catch_up(self) -> None:
        self._follow_drift()
        self.line.bring_up_to_date(self.clock.now())

    def _follow_drift(self) -> None:
        if self._drift is None:
            return
        volts, degrees = self._drift.advance(self.clock.now())
        self._dial += volts
        self.supply = self.supply and self.supply + volts
        for board in self.boards:
            board.hardware.supply = board.hardware.supply and self.supply
            board.hardware.temperature += degrees

    def _connect(self, at_once: bool) -> None:
        """Brings each board's power, and the chain, into line with the supply and the clips."""
        now = self.clock.now()
        chain = [board for place, board in enumerate(self.boards, 1) if self._on_jig and place not in self.bridged]
        self.line.boards = chain
        clipped = set(chain)
        for board in self.boards:
            board.hardware.supply = self.supply if board in clipped else 0.0
            powered = board in clipped and board.hardware.source >= _LOWEST_WORKING_VOLTS
            if powered != board.powered:
                if powered:
                    board.power_on(now, at_once)
                else:
                    board.power_off(now)
                self.line.rewired(now)
