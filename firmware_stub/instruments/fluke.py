"""The Fluke 287 and 289, behind their infrared cable."""

import math

from firmware_stub.instruments.handheld import Handheld

# A position of the dial, to its name in QDDA, its unit, and its lowest and highest ranges.
_DIAL = {
    "VOLT": ("V_DC", "VDC", 5, 1000),
    "CURR": ("MA_DC", "ADC", 0.05, 10),
    "RES": ("OHMS", "OHM", 500, 5e8),
    "FREQ": ("V_AC", "Hz", 100, 1e6),
    "DIOD": ("DIODE_TEST", "VDC", 5, 3.1),
    "TEMP": ("TEMPERATURE", "CEL", 5000, 1350),
}
_MODE_NAMES = {"HOLD": "HOLD", "REL": "REL", "MIN": "MIN_MAX_AVG", "MAX": "MIN_MAX_AVG"}
_REPLY_S = 0.02
_OVERLOAD = "+9.99999999E+37"


class FlukeMeter(Handheld):
    """Its modes change what QM says without a sign. Only QDDA names them."""

    BYTE_S, UPDATE_S = 10 / 115200, 0.25
    _partial = ""

    def hear(self, text: str) -> None:
        self._partial = (self._partial + text)[-200:]
        if text.endswith("\r"):
            command, self._partial = self._partial.strip().upper(), ""
            reply = self._answer(command)
            self.after(_REPLY_S, lambda: self.say(reply))

    def _answer(self, command: str) -> str:
        if command == "ID":
            return f"0\rFLUKE {'189' if self.fault == 'wrong' else self.model[-3:]},V1.00,EMULATED\r"
        if command not in ("QM", "QDDA"):
            return "0\r" if command in ("RI", "RMP", "DS") else "1\r"
        if self.fault == "error":
            return "2\r"
        turned = self.refresh()
        name, unit, _, _ = _DIAL[self.position]
        value, state = (_OVERLOAD, "BLANK") if turned else self._display()
        if command == "QM":
            attribute = "GOOD_DIODE" if self.position == "DIOD" and state == "NORMAL" and self.shown > 0.1 else "NONE"
            return f"0\r{value},{unit},{state},{attribute}\r"
        modes = sorted({_MODE_NAMES[mode] + "," for mode in self.modes & _MODE_NAMES.keys()})
        reading = f"PRIMARY,{value},{unit},0,4,5,{state},NONE,{self.schedule.now:.3f}"
        return f"0\r{name},NONE,AUTO,{unit},5,0,OFF,0.000,{len(modes)},{''.join(modes)}1,{reading}\r"

    def _display(self) -> tuple[str, str]:
        _, _, span, highest = _DIAL[self.position]
        if abs(self.shown) > highest:
            return _OVERLOAD, "OPEN_TC" if self.position == "TEMP" else "OL" if self.shown > 0 else "OL_MINUS"
        value = self.shown
        while abs(value) > span:
            span *= 10
        value = round(value, -math.floor(math.log10(span / 50_000) + 0.5))
        power = 3 * math.floor(math.log10(abs(value)) / 3) if value else 0
        return f"{value / 10**power:.6g}E{power}", "NORMAL"


MODELS = dict.fromkeys(["fluke287", "fluke289"], FlukeMeter)
