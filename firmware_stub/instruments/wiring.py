"""Builds an instrument by its model's name, wired to a rig or to a circuit of its own."""

import math
import random
from collections.abc import Callable
from importlib import import_module
from pkgutil import iter_modules
from typing import Any
from urllib.parse import parse_qsl

from firmware_stub import instruments
from firmware_stub.instruments.converter import Sense
from firmware_stub.instruments.handheld import DIALS, MODES, Handheld
from firmware_stub.instruments.instrument import FAULTS, Instrument
from firmware_stub.instruments.probes import Probes
from firmware_stub.instruments.supply import SupplySetting, regulate
from firmware_stub.rig import Rig
from firmware_stub.settings import Settings, SettingsError

# Each model's class. Those of one role are made alike.
_CLASSES: dict[str, Any] = {
    name: kind
    for module in iter_modules(instruments.__path__)
    if module.name not in ("wiring", "served_bench")
    for name, kind in getattr(import_module(f"{instruments.__name__}.{module.name}"), "MODELS", {}).items()
}
MODELS = tuple(sorted(_CLASSES, key=lambda name: (_CLASSES[name].role, name)))
JIG_VOLTS = 3.45
_RESISTOR_OHMS = 100.0
_SOURCE_OHMS = 0.05


def attach(rig: Rig, name: str) -> Instrument:
    """Wires up what `sim://NAME` names, such as `34401a`, a second `34401a/amps` or `dp832?fault=silent&at=30`."""
    path, _, query = name.partition("?")
    model = path.partition("/")[0].lower()
    if model not in MODELS:
        known = [*(other for other in rig.devices if other and other not in MODELS), *MODELS]
        raise SettingsError(f"The emulated bench has no sim://{path}. It has: {', '.join(known)}.")
    settings = Settings.parse(parse_qsl(query, keep_blank_values=True))
    if unknown := set(settings.options) - {"at", "dial", "mode"}:
        raise SettingsError(f"An emulated instrument has no setting {min(unknown)!r}. It has: fault, at, dial, mode.")
    if _CLASSES[model].role == "meter":
        probes = Probes(rig, settings.seed)
        stuck = settings.choice("dial", DIALS, "VOLT")
        dial = (lambda: stuck) if "dial" in settings.options else probes.dial
        instrument = make_meter(model, probes.sense, dial, settings.seed)
    elif _CLASSES[model].role == "supply" and hasattr(rig, "set_supply"):
        instrument = _supply_of(rig, rig.set_supply, model)
    else:
        instrument = standalone(model)
    if "mode" in settings.options:
        if not hasattr(instrument, "modes"):
            raise SettingsError(f"The emulated {model} has no modes.")
        instrument.modes.add(settings.choice("mode", MODES, "HOLD"))
    give_faults(instrument, settings)
    rig.devices[name] = instrument
    return instrument


def standalone(model: str, seed: int = 0) -> Instrument:
    """A meter or load on the jig's 3.45 V supply, or a supply with 100 Ω on each output."""
    if _CLASSES[model].role == "meter":
        ripple = random.Random(seed)
        others = {"CURR": 0.0, "FREQ": 0.0}
        return make_meter(
            model,
            lambda function, _: ripple.gauss(JIG_VOLTS, 1e-5) if function == "VOLT" else others.get(function, math.inf),
            lambda: "VOLT",
            seed,
        )
    output: Instrument = _supply_on_resistors(model) if _CLASSES[model].role == "supply" else _load_on_supply(model)
    return output


def give_faults(instrument: Instrument, settings: Settings) -> None:
    for fault in settings.faults:
        if fault.name not in FAULTS:
            raise SettingsError(f"An emulated instrument has no fault {fault.name!r}. It has: {', '.join(FAULTS)}.")
        instrument.fail(fault.name, settings.whole("at", 0, 0, 10**6))


def make_meter(model: str, sense: Sense, dial: Callable[[], str], seed: int = 0) -> Instrument:
    kind = _CLASSES[model]
    meter: Instrument = kind(model, sense, dial) if issubclass(kind, Handheld) else kind(model, sense, seed=seed)
    return meter


def _supply_of(rig: Rig, set_supply: Callable[[float], None], model: str) -> Any:
    """Its first output feeds the boards, which are unpowered until that is switched on."""

    def changed(channel: int, setting: SupplySetting, _time: float) -> None:
        if channel == 1:
            set_supply(setting.volts if setting.on else 0.0)

    def flows(channel: int, _time: float) -> tuple[float, float]:
        return regulate(supply.settings[channel], float(rig.observe("supply current", None)) if channel == 1 else 0.0)

    supply = _CLASSES[model](model, changed, flows)
    set_supply(0.0)
    return supply


def _supply_on_resistors(model: str) -> Any:
    def flows(channel: int, _time: float) -> tuple[float, float]:
        return regulate(supply.settings[channel], supply.settings[channel].volts / _RESISTOR_OHMS)

    supply = _CLASSES[model](model, lambda *_: None, flows)
    return supply


def _load_on_supply(model: str) -> Any:
    def flows(_time: float) -> tuple[float, float]:
        setting = load.setting
        amps = setting.amps if setting.on and setting.start_volts <= JIG_VOLTS else 0.0
        return JIG_VOLTS - amps * _SOURCE_OHMS, amps

    load = _CLASSES[model](model, lambda *_: None, flows)
    return load
