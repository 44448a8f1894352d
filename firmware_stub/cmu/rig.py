"""The jig: a string of CMUs on one supply, and what a technician can see there and do by hand."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from firmware_stub.clock import BenchClock
from firmware_stub.cmu.battery import CHARGING_AMPS, BatteryLoad
from firmware_stub.cmu.board import EmulatedCmu
from firmware_stub.cmu.faults import BOARD_FAULTS
from firmware_stub.cmu.firmware import CalibrationBlock
from firmware_stub.cmu.line import DaisyChain
from firmware_stub.cmu.readings import TrueReadings, board_quantities
from firmware_stub.cmu.service.bmu import DECIAMPS_PER_MV
from firmware_stub.cmu.service.harm import HarmReport
from firmware_stub.cmu.view import draw_jig
from firmware_stub.rig import NotEmulated, Observation, Rig

_BOARD_QUANTITIES = board_quantities()
_HOME_OF_BOARD_QUANTITIES = "the properties of TrueReadings, in firmware_stub/cmu/readings.py"
_LOWEST_WORKING_VOLTS = 2.0
# A supply at which no in-service program switches its bypass on.
_BELOW_BYPASS_VOLTS = 3.3
# How many of a board's values the first release kept in the record.
_VALUES_IN_FIRST_RELEASE = 6


@dataclass
class _Drift:
    """A steady change of the supply by `volts` and of the room by `degrees`, which takes `seconds` from `start`."""

    volts: float
    degrees: float
    start: float
    seconds: float
    fraction_done: float = 0.0

    def advance(self, now: float) -> float:
        """Return the fraction of the whole change that has come about since the last call."""
        fraction_before = self.fraction_done
        if self.seconds:
            self.fraction_done = min(1.0, (now - self.start) / self.seconds)
        else:
            self.fraction_done = 1.0
        return self.fraction_done - fraction_before


class CmuRig(Rig):
    """The jig. `boards[0]` is at position 1, and boards keep their positions when they are bridged out."""

    actions = (
        "bridge N",
        "unbridge N",
        "short link N",
        "unshort link N",
        "program N",
        "power cycle",
        "supply off",
        "supply on",
        "supply down",
        "unplug comms",
        "plug comms",
        "unplug adapter",
        "plug adapter",
        "boards off",
        "boards on",
    )
    quantities = (
        "board count",
        "supply voltage",
        "supply current",
        "hardware revision",
        *(f"{quantity} N" for quantity in _BOARD_QUANTITIES),
    )
    probe_points = (
        "supply voltage",
        "jtag voltage N",
        "pad voltage N",
        "beeper frequency N",
        "clock frequency N",
        "quiescent current N",
    )

    def __init__(self, clock: BenchClock, boards: list[EmulatedCmu], line: DaisyChain, supply: float) -> None:
        super().__init__(clock)
        self.boards = boards
        self.line = line
        self.devices[""] = line
        # The positions that are unclipped, with the chain wired past them.
        self.bridged: set[int] = set()
        # The supply's voltage now, which is 0 while it is off, and the voltage that `supply on` gives.
        self.supply = supply
        self._supply_setting = supply
        self._boards_on_jig = True
        self._drift: _Drift | None = None
        self._load = BatteryLoad()
        line.before_boards_act = self._update_surroundings
        self._update_connections(skip_boot=True)

    # Looking

    def observe(self, quantity: str, position: int | None) -> Observation:
        if position is None:
            return self._observe_bench(quantity)
        readings = self.readings(position)
        if quantity not in _BOARD_QUANTITIES:
            raise self.unknown_quantity(quantity, position, add_to=_HOME_OF_BOARD_QUANTITIES)
        value: Observation = getattr(readings, quantity.replace(" ", "_"))
        return value

    def _observe_bench(self, quantity: str) -> Observation:
        """Return a quantity that belongs to no one board."""
        self._catch_up()
        match quantity:
            case "board count":
                return len(self.boards)
            case "supply voltage":
                return self.supply
            case "supply current":
                return self._supply_current()
            case "hardware revision":
                return self.boards[0].hardware.firmware.hardware_revision
        raise self.unknown_quantity(quantity, None)

    def readings(self, position: int) -> TrueReadings:
        """Return the true state of the board at this position, now."""
        self._catch_up()
        return self._readings_of(self._board(position))

    def show(self) -> list[str]:
        self._catch_up()
        return draw_jig(
            [self._readings_of(board) for board in self.boards],
            self.bridged,
            volts=self.supply,
            amps=self._supply_current(),
            comms_plugged=self.line.return_plugged,
        )

    def harm(self) -> HarmReport:
        """Return what has been done to boards while they were in service. Each thing is listed once for a board."""
        line = self.line
        line.bring_up_to_date(self.clock.now())
        line.status_count.note_gap_until(self.clock.now())
        boards_by_name = {f"board {position}": board for position, board in enumerate(self.boards, 1)}
        if line.bmu:
            boards_by_name["the BMU"] = line.bmu
        changes = []
        dangers = []
        for name, board in boards_by_name.items():
            for change in dict.fromkeys(board.chip.changes):
                changes.append(f"{name} {change}")
            for danger in dict.fromkeys(board.chip.dangers):
                dangers.append(f"{name} {danger}")
        if line.false_status_bytes:
            dangers.append(f"the host sent {line.false_status_bytes} bytes that count as status")
        return HarmReport(changes, dangers, line.status_count)

    def _readings_of(self, board: EmulatedCmu) -> TrueReadings:
        """Return a board's true state. The caller has caught up."""
        return TrueReadings(board, self.clock.now(), self.line.last_write)

    def _supply_current(self) -> float:
        """Return the current of all the boards that are not on cells."""
        amps = 0.0
        for board in self.boards:
            if board.hardware.cell is None:
                amps += self._readings_of(board).quiescent_current
        return amps

    # Changing

    def act(self, action: str, position: int | None) -> None:
        self.line.catch_up(self.clock.now())
        if position is None:
            self._act_on_bench(action)
        else:
            self._act_on_board(action, position)
        self._update_connections(skip_boot=True)

    def _act_on_board(self, action: str, position: int) -> None:
        """Do one of the `actions` that take a position."""
        board = self._board(position)
        match action:
            case "bridge":
                self.bridged.add(position)
            case "unbridge":
                self.bridged.discard(position)
            case "short link":
                board.hardware.link_shorted = True
            case "unshort link":
                board.hardware.link_shorted = False
            case "program":
                if board.powered:
                    board.load_by_jtag(self.clock.now())
            case _:
                raise self.unknown_action(action, position)

    def _act_on_bench(self, action: str) -> None:
        """Do one of the `actions` that take no position."""
        now = self.clock.now()
        match action:
            case "supply on":
                self.supply = self._supply_setting
            case "supply off":
                self.supply = 0.0
            case "supply down":
                self.supply = min(self.supply, _BELOW_BYPASS_VOLTS)
            case "power cycle":
                self.power_cycle()
            case "unplug comms" | "plug comms":
                self.line.return_plugged = action == "plug comms"
                self.line.drop_bytes_in_flight(now)
            case "unplug adapter":
                self.line.unplug(now)
            case "plug adapter":
                self.line.replug(now)
            case "boards off":
                self._boards_on_jig = False
            case "boards on":
                self._boards_on_jig = True
            case _:
                raise self.unknown_action(action, None)

    def power_cycle(self) -> None:
        """Take the power from every board, and give it back."""
        self.line.catch_up(self.clock.now())
        for board in self.boards:
            board.power_off(self.clock.now())
        self._update_connections(skip_boot=True)

    def set_supply(self, volts: float) -> None:
        """Set the supply as a programmable one does it, so that boards that get power take their time to start."""
        self.line.catch_up(self.clock.now())
        self.supply = volts
        if volts:
            self._supply_setting = volts
        self._update_connections(skip_boot=False)

    def set_cell(
        self, position: int, volts: float | None = None, degrees: float | None = None, link_mv: float | None = None
    ) -> None:
        """Change a board's voltage, temperature or link drop. With `volts`, it is on a cell of its own from now on."""
        self._catch_up()
        hardware = self._board(position).hardware
        if volts is not None:
            hardware.cell = volts
        if degrees is not None:
            hardware.temperature = degrees
        if link_mv is not None:
            hardware.link_mv = link_mv
        self._update_connections(skip_boot=True)

    def set_load(self, amps: float, *, switching: bool = False) -> None:
        """Put a load on the cells from now on: a steady one, or one that starts off and keeps `switching`."""
        self.line.catch_up(self.clock.now())
        if switching:
            self._load = BatteryLoad(amps, switching_since=self.clock.now())
        else:
            self._load = BatteryLoad(amps)

    def add_fault(self, position: int, name: str) -> None:
        """Give a board one of BOARD_FAULTS from now on."""
        self._catch_up()
        BOARD_FAULTS[name].apply(self._board(position).hardware)

    def drift(self, volts: float = 0.0, degrees: float = 0.0, seconds: float = 0.0) -> None:
        """Raise the supply by `volts` and the room by `degrees`, evenly over the next `seconds` or at once."""
        self._apply_drift()
        self._drift = _Drift(volts, degrees, self.clock.now(), seconds)
        self._apply_drift()

    # Resuming a simulated run

    def memory(self) -> dict[str, Any]:
        flash: list[list[int] | None] = []
        for board in self.boards:
            if board.flash is None:
                flash.append(None)
            else:
                flash.append(list(vars(board.flash).values()))
        programs = [board.program for board in self.boards]
        return {"flash": flash, "programs": programs, "bridged": sorted(self.bridged)}

    def recall(self, memory: Mapping[str, Any]) -> None:
        remembered = zip(self.boards, memory.get("flash", []), memory.get("programs", []), strict=False)
        for board, values, program in remembered:
            _recall_flash(board, values)
            board.software.program = program
        self.bridged = set(memory.get("bridged", []))
        finished = {position for position, board in enumerate(self.boards, 1) if board.software.in_service}
        if finished and self.bridged:
            # Boards that got their battery's program have left the workshop. The ones that were held back return.
            self.bridged = finished
        self.power_cycle()

    # Keeping the boards up to date

    def _board(self, position: int) -> EmulatedCmu:
        """Return the board at a position. Raise NotEmulated if there is none."""
        if not 1 <= position <= len(self.boards):
            hint = f"The emulated string has {len(self.boards)}, which `cmus` sets."
            raise NotEmulated(f"There is no board at position {position}.", hint)
        return self.boards[position - 1]

    def _catch_up(self) -> None:
        """Bring the supply, the room and the boards up to the present."""
        self._update_surroundings()
        self.line.bring_up_to_date(self.clock.now())

    def _update_surroundings(self) -> None:
        """Bring the supply, the room and the battery's current up to the present."""
        self._apply_drift()
        load_amps = self._load.amps_at(self.clock.now())
        if load_amps != self.boards[0].hardware.load_amps:
            for board in self.boards:
                board.hardware.load_amps = load_amps
        bmu = self.line.bmu
        if bmu and bmu.program in DECIAMPS_PER_MV:
            bmu.hardware.link_mv = 10 * (CHARGING_AMPS - load_amps) / DECIAMPS_PER_MV[bmu.program]

    def _apply_drift(self) -> None:
        """Move the supply and the boards' temperatures by the drift since the last call. What is off stays off."""
        if self._drift is None:
            return
        fraction = self._drift.advance(self.clock.now())
        volts = fraction * self._drift.volts
        degrees = fraction * self._drift.degrees
        self._supply_setting += volts
        if self.supply:
            self.supply += volts
        for board in self.boards:
            if board.hardware.supply:
                board.hardware.supply = self.supply
            board.hardware.temperature += degrees

    def _update_connections(self, *, skip_boot: bool) -> None:
        """Make the chain, and each board's power, agree with the supply and the clips."""
        now = self.clock.now()
        chain = []
        for position, board in enumerate(self.boards, 1):
            is_clipped = self._boards_on_jig and position not in self.bridged
            if is_clipped:
                chain.append(board)
                board.hardware.supply = self.supply
            else:
                board.hardware.supply = 0.0
            has_power = is_clipped and board.hardware.source_volts >= _LOWEST_WORKING_VOLTS
            if has_power == board.powered:
                continue
            if has_power:
                board.power_on(now, skip_boot=skip_boot)
            else:
                board.power_off(now)
            self.line.drop_bytes_in_flight(now)
        self.line.boards = chain


def _recall_flash(board: EmulatedCmu, values: list[int] | None) -> None:
    """Put values that `CmuRig.memory` listed back into a board's flash."""
    board.chip.saves.clear()
    if not values:
        board.chip.shipped = None
        return
    saved = CalibrationBlock(*values)
    board.chip.shipped = saved
    if len(values) == _VALUES_IN_FIRST_RELEASE:
        # Chips had no factory data then, so this one is given the oscillator that its clock word suits.
        board.hardware.factory = board.hardware.factory.with_clock_step(saved.clock_word & 0xFF)
    if saved.adc_timing == 0:
        # Releases before 0.3.0 saved no ADC timing, and calibrated a chip that had no ADC offset.
        board.hardware.adc_offset = 0
