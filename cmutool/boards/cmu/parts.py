"""Where a CMU's parts are, and which to look at after a failure.

The names and places are those of the revision 64 board. The suspects follow from each part's job, not from repairs.
"""

from collections.abc import Iterable, Iterator

from cmutool.procedure import Measurement, Part, Suspect

_DIVIDER = "R2, R7-R9"
REV64_PARTS = (
    Part("U1", -9.8, 0, "microcontroller", 5, 5),
    # The parts list gives only the area in which these four lie.
    Part(_DIVIDER, -15.45, 1.05, "the measuring dividers", 3.7, 12.7),
    Part("U2", -16.7, 0.9, "2.5 V regulator"),
    Part("XT1", -11.2, 5.0, "crystal", 3, 1.5),
    Part("C1", -8.4, 11.1, "supercapacitor", 6, 6),
    Part("U4", -2.0, 11.1, "dual inverter"),
    Part("OP1", 6.4, -11.1, "optocoupler, the comms input", 4, 4),
    Part("P2", 13.6, -13.7, "comms in", 6, 2),
    Part("P3", 13.6, 13.7, "comms out", 6, 2),
    Part("P1", -6.8, -13.7, "four holes", 6, 1.5),
    Part("P6", -7.6, -5.0, "four holes", 6, 1.5),
    Part("SG1", 0, 0, "beeper", 9, 9),
    Part("Q1", -9.5, -7.9, "bypass transistor"),
    Part("B1", -13.5, -9.9, "bypass load"),
    Part("F1", 16.2, -4.3, "fuse"),
    Part("D16", -16, 11, "red LED"),
    Part("D2", -16, -11.3, "yellow LED"),
    Part("D9", 16, 11, "blue LED"),
    Part("D8", 16, -11, "yellow-green LED"),
)
# What a bypass draws, at the least.
_BYPASS_A = 0.35
# A voltage word this far from 32768 is no resistor's tolerance.
_OPEN_DIVIDER = 0.25

# By the name of the failed measurement, where it alone tells where to look.
_BY_FAILURE = {
    "link offset": {_DIVIDER: "a wrong or cracked divider resistor"},
    "link voltage, open": {_DIVIDER: "a wrong or cracked divider resistor"},
    "link voltage, shorted": {_DIVIDER: "a wrong or cracked divider resistor"},
    "answers to its ID": {"U1": "the microcontroller's program and joints"},
    "blue LED lights": {"D9": "the blue LED may be reversed or open"},
    "only its blue LED lights": {"D9": "the blue LED may be reversed or open"},
    "only its red LED lights": {"D16": "the red LED may be reversed or open"},
    "red LED lights": {"D16": "the red LED may be reversed or open"},
    "beeper sounds": {"SG1": "the beeper and its joints"},
    "temperature offset": {"U1": "the microcontroller holds the temperature sensor"},
    "temperature error": {"U1": "the microcontroller holds the temperature sensor"},
    "clock frequency": {"U1": "programming may have erased its clock calibration, unless the 7d temperature is wrong"},
    "quiescent current": {
        "C1": "the supercapacitor may leak, or still be charging",
        "flux": "it leaks; so do a dimly lit LED and comms that are still plugged in",
    },
}
_SAVING = {"the supply": "it may have sagged during the save", "U1": "the microcontroller does not keep its values"}
_BREAKS = {"OP1": "the input optocoupler may be slow", "the board before": "its output may be weak"}


def suspects(measurements: Iterable[Measurement]) -> list[Suspect]:
    """From a board's measurements, and the bench's: the parts to look at, those of its first failure first."""
    evidence = list(measurements)
    found: dict[str, str] = {}
    for failure in (m for m in evidence if m.result == "fail" and m.board is not None):
        for part, reason in _explain(failure, {m.name: m for m in evidence}):
            found.setdefault(part, reason)
    return [Suspect(part, reason) for part, reason in found.items()]


def _explain(failure: Measurement, evidence: dict[str, Measurement]) -> Iterator[tuple[str, str]]:
    def failed(name: str) -> bool:
        return name in evidence and evidence[name].result == "fail"

    detail = failure.detail or {}
    match failure.name:
        case "idles with its LEDs dark" if _value(evidence.get("idle current")) >= _BYPASS_A:
            yield "Q1", "the current is that of a bypass: the transistor may be shorted, or its gate bridged"
        case "idles with its LEDs dark":
            yield "U1", "a bridge between the microcontroller's pins"
            yield "C1", "the supercapacitor may leak, or still be charging"
        case "JTAG+ voltage" if _value(failure) < 0.5:
            yield from [("the clips", "no power reaches the regulator"), ("F1", "the fuse"), ("U2", "the regulator")]
        case "JTAG+ voltage":
            yield "U2", "the regulator, or a short that loads it"
        case "program loaded" if not failed("JTAG+ voltage"):
            yield from [("the JTAG plug", "its way round"), ("U1", "the microcontroller's joints")]
        case "passes the signal on" if detail.get("input") is not False:
            yield "U1", "a signal comes in and none goes out: the microcontroller's program and joints"
            yield from [("U4", "the output inverter"), ("P3", "the comms output")]
        case "passes the signal on" | "signal is good":
            if detail.get("leds"):
                yield from [("D9", "the blue LED, if it was dark"), ("D8", "the yellow-green LED, if it was dark")]
            yield "the link", "from the board before"
            yield from [("P2", "the comms input"), ("OP1", "the input optocoupler")]
        case "voltage word" if abs(_value(failure) / 32768 - 1) > _OPEN_DIVIDER:
            yield _DIVIDER, "it reads near zero or full scale: an open joint"
        case "voltage word" | "voltage error":
            yield _DIVIDER, "a wrong or cracked divider resistor"
            if "JTAG+ voltage" not in evidence or failed("JTAG+ voltage"):
                yield "U2", "the regulator"
        case "bypass current" | "yellow LED lights":
            yield _explain_bypass(evidence.get("bypass current"), dark=failed("yellow LED lights"))
        case "red LED lights" | "beeper sounds" if failed("red LED lights") and failed("beeper sounds"):
            yield "U1", "neither the red LED nor the beeper works: the microcontroller's joints"
            yield from _BY_FAILURE[failure.name].items()
        case "ID is saved" | "flash holds the calibration":
            yield from _SAVING.items()
        case "logged the break" | "logged no reset" | "red LED went out" | "red LED stayed lit":
            yield from _BREAKS.items()
        case name:
            yield from _BY_FAILURE.get(name, {}).items()


def _value(measurement: Measurement | None) -> float:
    return (measurement and measurement.value) or 0


def _explain_bypass(current: Measurement | None, dark: bool) -> tuple[str, str]:
    amps = _value(current)
    if current and current.result == "pass":
        return "D2", "bypass current and no light: the yellow LED may be reversed or open"
    if amps >= _BYPASS_A / 2:
        return "B1", "the bypass load draws the wrong current"
    if dark:
        return "Q1", "no bypass current and no light: the transistor, or the pin of U1 that drives it"
    return "B1", "light and no bypass current: the load and its joints"
