"""The `cmu_string` and `cmu_emulator` fixtures, which pytest finds wherever cmutool is installed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING
from urllib.parse import urlencode

import pytest

# Every pytest run on the machine loads this file, so the rest of cmutool is imported only when a fixture is used.
if TYPE_CHECKING:
    from cmutool.api import String
    from firmware_stub.cmu.rig import CmuRig


@dataclass(frozen=True)
class BoardState:
    """What is true of one emulated board at one moment, whatever it reports."""

    id: int
    program: str
    voltage_mv: float
    temperature_c: float
    bypass_on: bool
    alarm_on: bool
    # How often its calibration has been written to flash.
    saves: int


class Emulator:
    """The emulated string behind a test. Places count from 1. Time passes only on the wire and in `wait`."""

    def __init__(self, port: str, rig: "CmuRig") -> None:
        # Every `cmutool.connect(port)` in the test reaches the same boards.
        self.port = port
        self._rig = rig

    def boards(self) -> list[BoardState]:
        return [self.board(place) for place in range(1, len(self._rig.boards) + 1)]

    def board(self, place: int) -> BoardState:
        seen = self._rig.readings(self._checked(place))
        board, pins = seen.board, seen.pins
        bypass = board.powered and board.hardware.bypass_current(pins.bypass) > 0
        volts = seen.pad_voltage
        return BoardState(
            board.ram.id, board.program, 1000 * volts, seen.temperature, bypass, pins.red, len(board.saves)
        )

    def add_fault(self, fault: str) -> None:
        """A fault of a board or of the line, written as for `emulate --fault`: "2:dead" or "noisy:50"."""
        from firmware_stub.cmu.build import add_fault

        add_fault(self._rig, fault)

    def set_cell(self, place: int, *, voltage_mv: float | None = None, temperature_c: float | None = None) -> None:
        self._rig.set_cell(self._checked(place), None if voltage_mv is None else voltage_mv / 1000, temperature_c)

    def power_cycle(self) -> None:
        self._rig.power_cycle()

    def wait(self, seconds: float) -> None:
        self._rig.clock.sleep(seconds)

    def harm(self) -> list[str]:
        """Whatever has changed or endangered boards in service, in words. Empty after mere reading."""
        harm = self._rig.harm()
        return harm.dangers + harm.changes

    def _checked(self, place: int) -> int:
        if type(place) is not int or not 1 <= place <= len(self._rig.boards):
            raise ValueError(f"There is no board at place {place!r}. Use 1 to {len(self._rig.boards)}.")
        return place


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "cmu_string(**settings): emulator settings, such as cmus=3 or firmware='rev64'")


@pytest.fixture
def cmu_emulator(request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> Emulator:
    """The true state of the emulated CMUs. By itself it sends them nothing, so they may be broken from the start."""
    from cmutool.port import simulated
    from firmware_stub.cmu.rig import CmuRig

    marker = request.node.get_closest_marker("cmu_string")
    given = marker.kwargs if marker else {}
    settings = {key: int(value) if isinstance(value, bool) else value for key, value in given.items()}
    port = f"sim://?{urlencode(settings, doseq=True)}"
    new_rig = simulated.rig_for
    rig = new_rig(port, "cmu")
    assert isinstance(rig, CmuRig)
    monkeypatch.setattr(simulated, "rig_for", lambda address, kind: rig if address == port else new_rig(address, kind))
    return Emulator(port, rig)


@pytest.fixture
def cmu_string(cmu_emulator: Emulator) -> "Iterator[String]":
    """Twelve emulated CMUs in virtual time, numbered from 1 and not yet calibrated, unless they are in service."""
    from cmutool.api import connect

    with connect(cmu_emulator.port) as string:
        if all(board.program == "testical" for board in cmu_emulator.boards()):
            string.number()
        yield string
