"""The Fluke 287 and 289. Only a hand can turn their dial, so each reading is checked against the function wanted."""

import math

from cmutool.instruments.drivers.scpi import parse_reading
from cmutool.instruments.instrument import Function, Identity, Model
from cmutool.instruments.meter import Meter
from cmutool.port import Framing
from cmutool.text import printable

_UNITS = {
    Function.VOLTS: ("VDC",),
    Function.AMPS: ("ADC",),
    Function.OHMS: ("OHM", "OHMS"),
    Function.HERTZ: ("HZ",),
    Function.DIODE: ("VDC",),
    Function.CELSIUS: ("CEL", "FAR"),
}
# These change the display, which is all that QM reports.
_DISPLAY_MODES = {"HOLD": "HOLD", "AUTO_HOLD": "AutoHOLD", "REL": "REL", "REL_PERCENT": "REL %"}
_OK, _NO_DATA = "0", "5"
_REPLY_S = 1.5
# The display changes about four times a second, so asking much more often tells nothing new.
_POLL_S = 0.05


class FlukeMeter(Meter):
    functions = frozenset(_UNITS)
    _out_of_step = True
    _next_reading = 0.0

    def select(self, function: Function, up_to: float | None = None, nplc: float = 1) -> None:
        self._require(function)
        self.function = function

    def read(self) -> float:
        """With no function selected, whatever the dial is on is taken."""
        self.clock.sleep(self._next_reading - self.clock.now())
        self._next_reading = self.clock.now() + _POLL_S
        value, unit, state, attribute = self._display()
        details = self._ask("QDDA")[1].upper().split(",")
        diode = "DIODE" in attribute or "DIODE" in details[0]
        if self.function is None:
            self.function = Function.DIODE if diode else next((f for f in _UNITS if unit in _UNITS[f]), Function.VOLTS)
        # A diode test reports VDC too. Without QDDA's help, a shorted or open diode cannot be told from volts.
        unsure = self.function is Function.DIODE and details == [""]
        if unit not in _UNITS[self.function] or (diode != (self.function is Function.DIODE) and not unsure):
            shown = Function.DIODE.words if diode else unit
            raise self.no_reading(f"is on {shown}", f"Turn the dial to {self.function.words}.")
        for mode, words in _DISPLAY_MODES.items():
            if mode in details:
                raise self.no_reading(f"has {words} on", f"Switch {words} off.")
        if state in ("OL", "OL_MINUS", "OPEN_TC"):
            return -math.inf if state == "OL_MINUS" else math.inf
        if state != "NORMAL":
            raise self.no_reading(f"shows no reading ({state})", "Wait for the meter.")
        return (value - 32) / 1.8 if unit == "FAR" else value

    def identify(self) -> Identity:
        status, reply = self._ask("ID")
        fields = printable(reply).split(",")
        if status != _OK or len(fields) < 3:
            raise self.line.nonsense("ID", reply or status)
        maker, _, model = fields[0].strip().rpartition(" ")
        return Identity(maker, model, fields[2].strip(), fields[1].strip())

    def _display(self) -> tuple[float, str, str, str]:
        status, reply = self._ask("QM")
        if status == _NO_DATA:
            raise self.no_reading("has no reading", "Leave its menus, and turn the dial to a function.")
        if status != _OK:
            cause = "a syntax error" if status == "1" else "an execution error"
            raise self.error(f"refused QM with {cause}", "Switch it off and on, and seat the infrared cable.")
        fields = [field.strip() for field in reply.upper().split(",")]
        if len(fields) < 4 or (value := parse_reading(fields[0])) is None:
            raise self.line.nonsense("QM", reply)
        return value, fields[1], fields[2], fields[3]

    def _ask(self, command: str) -> tuple[str, str]:
        """The status digit, and the line that follows a 0."""
        if self._out_of_step:
            self.line.discard(0.1)
        self._out_of_step = True
        self.line.write(command + "\r")
        status = self._read_line(command)
        if status not in (_OK, "1", "2", _NO_DATA):
            raise self.line.nonsense(command, status)
        reply = self._read_line(command) if status == _OK else ""
        self._out_of_step = False
        return status, reply

    def _read_line(self, command: str) -> str:
        if (text := self.line.read(b"\r", self.line.clock.now() + _REPLY_S)) is None:
            hint = "It may have switched itself off. Wake it, and seat the infrared cable."
            raise self.line.error(f"gave no answer to {command}", hint)
        return text


MODELS = [
    Model(f"fluke{number}", f"Fluke {number}", FlukeMeter, "28[79]", framing=Framing(115_200), accuracy=(0.025, 0.2))
    for number in (287, 289)
]
