"""The Python API. It is a thin front for the driver, so that the driver can change and users' programs need not."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from cmutool.batch.readings import checked_id, checked_number
from cmutool.boards.cmu.calibration.by_hand import SessionCheck
from cmutool.boards.cmu.calibration.calibrator import Calibrator
from cmutool.boards.cmu.calibration.caveats import caveat_for
from cmutool.boards.cmu.calibration.ids import number_and_save
from cmutool.boards.cmu.calibration.limits import PLAUSIBLE_C, PLAUSIBLE_MV
from cmutool.boards.cmu.calibration.pending import Trial
from cmutool.boards.cmu.interface import AnyString, find_boards, open_string
from cmutool.boards.cmu.protocol import Calibration
from cmutool.common.errors import CalibrationError, InputError
from cmutool.common.interrupts import exit_on_signals, uninterrupted
from cmutool.port import Ports

if TYPE_CHECKING:
    from cmutool.batch.recording import RecordingSaver


class _StringCheck:
    """The cross-check of one connection's references, and the IDs of the boards that it may read."""

    def __init__(self) -> None:
        self.session = SessionCheck()
        # None until the string has been asked, and again after anything that may change its IDs.
        self.ids: list[int] | None = None

    def caveats(self, calibrator: Calibrator, board: int, targets: dict[str, float], force: bool) -> dict[str, str]:
        """Return each field's caveat, which is usually empty. Raise CalibrationError for a doubt, unless forced."""
        calibrator.as_found(board)
        if self.ids is None:
            found = find_boards(calibrator.string, lambda cmu: cmu.temperature())
            self.ids = list(found.boards) if found.numbered else []
        caveats = {}
        for field, target in targets.items():
            result = self.session.check(calibrator, [board], field, target, self.ids)
            if result.suspects and not force:
                hint = "Measure it again. If it is right, give force=True. Nothing was changed."
                raise CalibrationError(f"The reading for CMU {board} is in doubt. {result.suspects[board]}", hint)
            self.session.accept(field, result)
            caveats[field] = caveat_for(result, board, forced_with="force=True")
        return caveats


class Board:
    """One CMU. Get it from `String.board`."""

    def __init__(self, string: AnyString, id: int, check: _StringCheck, saver: "RecordingSaver | None") -> None:
        self.id = id
        self._string = string
        self._cmu = string.board(id)
        self._check = check
        self._saver = saver

    def voltage_mv(self) -> int:
        return self._cmu.voltage()

    def bolt_voltage_mv(self) -> int:
        return self._cmu.bolt_voltage()

    def temperature_c(self) -> int:
        return self._cmu.temperature()

    def link_voltage_mv(self) -> int | None:
        """Return the link's voltage, or None while the link measurement is switched off."""
        return self._cmu.link_voltage()

    def set_bypass(self, on: bool) -> None:
        self._string.require_testical().set_bypass(self.id, _flag("on", on))

    def set_alarm(self, on: bool) -> None:
        self._string.require_testical().set_alarm(self.id, _flag("on", on))

    def saved_calibration(self) -> Calibration | None:
        """Return what the flash holds, or None if nothing was ever saved."""
        return self._cmu.flash()

    def calibrate(self, voltage_mv: float, temperature_c: float | None = None, *, force: bool = False) -> Calibration:
        """Calibrate to these true values, save, and return what the flash then holds.

        A value that is out of range, or that the cross-check doubts, raises CalibrationError, and the board keeps its
        saved values. `force` uses a doubted value.
        """
        targets = {"voltage_word": checked_number("voltage_mv", voltage_mv, *PLAUSIBLE_MV)}
        if temperature_c is not None:
            targets["temperature_offset"] = checked_number("temperature_c", temperature_c, *PLAUSIBLE_C)
        calibrator = Calibrator(self._string.require_testical())
        if self._saver:
            calibrator.recorded_value = self._saver.recorded_value
        caveats = self._check.caveats(calibrator, self.id, targets, _flag("force", force))
        trials: list[Trial] = []
        saved = None
        try:
            for field, target in targets.items():
                trial = self._check.session.calibrate(calibrator, self.id, field, target, caveats[field])
                trials.append(trial)
                if trial.problem:
                    if self._saver:
                        self._saver.record_unsaved(calibrator, self.id, targets, trials)
                    raise CalibrationError(trial.problem, "Check the reading. If it is right, the board is faulty.")
            if self._saver:
                saved = self._saver.save(calibrator, self.id)
            else:
                saved = calibrator.save(self.id)
        finally:
            if self.id in calibrator.pending and saved is None:
                with uninterrupted():
                    calibrator.undo(self.id)
        if saved.flash is None or saved.differences:
            raise CalibrationError(f"CMU {self.id} did not keep its calibration: {'; '.join(saved.differences)}.")
        return saved.flash


class String:
    """A daisy chain of CMUs. Get it from `connect`."""

    def __init__(self, string: AnyString, ports: Ports, saver: "RecordingSaver | None") -> None:
        self._string = string
        self._ports = ports
        self._check = _StringCheck()
        self._saver = saver

    @property
    def firmware(self) -> str:
        """One of early, rev61 and rev64."""
        return self._string.firmware.name

    @property
    def program(self) -> str:
        """On the bench it is testical. In service it is monitor, monolith or wmonolith."""
        return self._string.program

    @property
    def simulated(self) -> bool:
        return self._string.line.port.simulated

    def number(self, first: int = 1) -> list[Board]:
        """Number the boards along the string, save the IDs, and return the boards."""
        first = checked_id("first", first)
        self._check.ids = None
        return [self.board(board) for board in number_and_save(self._string.require_testical(), first)]

    def boards(self) -> list[Board]:
        """Return the boards in the order of the string. Raise InputError unless each has an ID of its own."""
        found = find_boards(self._string, lambda cmu: cmu.temperature())
        if not found.numbered:
            raise InputError("The string is not numbered.", "Call number() first.")
        return [self.board(board) for board in found.boards]

    def board(self, id: int) -> Board:
        return Board(self._string, checked_id("id", id), self._check, self._saver)

    def calibrate(
        self,
        readings: Mapping[int, Any] | str | os.PathLike[str] | float,
        temperature_c: float | None = None,
        *,
        force: bool = False,
    ) -> dict[str, Any]:
        """Calibrate the whole string as `cmutool calibrate` does, and return what its --json prints.

        `readings` is a readings file, the one supply's voltage in mV, or a dict by ID. Each entry of that is a voltage
        in mV, or a dict of `voltage_mv` and perhaps `temperature_c` and `label`. A board that fails, or whose reading
        is doubted, keeps its saved values and raises nothing: look at the "result".
        """
        from cmutool.batch.from_python import calibrate_from_python

        string = self._string.require_testical()
        return calibrate_from_python(string, self._ports, self._saver, readings, temperature_c, _flag("force", force))

    def reset(self) -> None:
        """Send a break: outputs go off, and unsaved values are lost."""
        self._check.ids = None
        self._string.require_testical().send_break()


@contextmanager
def connect(port: str | os.PathLike[str], record: bool = False, *, batch: str | None = None) -> Iterator[String]:
    """Open a device, pyserial URL or sim:// address. Every bypass and alarm goes off at the end of the block.

    That holds for SIGTERM and a closed window too, which raise SystemExit unless the program handles them itself.
    With `record`, each calibration goes into the record as it is made, under the production `batch` if one is given.
    """
    address = os.fspath(port) if isinstance(port, str | os.PathLike) else None
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"port is {port!r}.", 'Name a device, such as "COM3", or give a URL or "sim://".')
    if batch is not None:
        _check_batch(batch, record)
    with exit_on_signals(), ExitStack() as stack:
        ports = stack.enter_context(Ports(address))
        saver = None
        if _flag("record", record):
            from cmutool.batch.recording import api_saver

            saver = stack.enter_context(api_saver(ports, batch))
        string = open_string(ports.open())
        try:
            yield String(string, ports, saver)
        finally:
            with uninterrupted():
                string.make_safe()


def _flag(name: str, value: bool) -> bool:
    """Return an argument as True or False. 1 and 0 will do. Text will not, since "off" is true."""
    if value not in (True, False):
        raise InputError(f"{name} is {value!r}.", "It must be True or False.")
    return bool(value)


def _check_batch(batch: object, record: bool) -> None:
    """Raise InputError unless a batch's name is text, and there is a record to put it in."""
    if not isinstance(batch, str) or not batch.strip():
        raise InputError(f"batch is {batch!r}.", 'It must be a name, such as "2030-W26".')
    if not record:
        raise InputError("batch names the runs in the record, and nothing is recorded.", "Add record=True.")
