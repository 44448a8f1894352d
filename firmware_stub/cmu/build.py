"""Turns the user's settings into a rig."""

import math
from dataclasses import replace
from pathlib import Path
from random import Random

from firmware_stub.clock import Clock
from firmware_stub.cmu.board import PROGRAMS, Board
from firmware_stub.cmu.factory import FactoryData, new_factory_data
from firmware_stub.cmu.firmware import FIRMWARES, Firmware
from firmware_stub.cmu.hardware import BOARD_FAULTS, new_hardware
from firmware_stub.cmu.line import Line, LineFaults
from firmware_stub.cmu.rig import CmuRig
from firmware_stub.cmu.scenario import MOST_BOARDS, BoardPlan, read_scenario
from firmware_stub.settings import Settings, SettingsError

OPTIONS = {
    "firmware": "early, rev61 (the default) or rev64",
    "cmus": "the number of boards, 1 to 254; default 12",
    "scenario": "a TOML file that sets the boards one by one",
    "program": "what the boards run: testical (the default), monitor, monolith or bootloader",
    "fresh": "1 for boards that were programmed a moment ago: rev64 is then deaf for 11 s",
    "drift": "millivolts by which the supply rises, or falls if negative",
    "warm": "degrees by which the room warms, or cools if negative",
    "over": "the seconds that drift and warm take; default 120",
    "flip": "the chance, such as 1/150, that a byte has a bit flipped, in each direction",
    "lose": "the chance that a byte is lost, in each direction",
    "late": "the chance that a reply is held up for 200 to 600 ms",
    "latency": "milliseconds between the bursts in which the adapter hands bytes over",
    "trickle": "milliseconds between stray bytes, which never end",
    "unplug": "the adapter is pulled out after this many bytes have crossed",
    "replug": "seconds until it is back; default never",
    "two-wire": "1 for an adapter that hears only itself",
}
# Each stands for some options, where N is the fault's number: the description, the default number, the options.
LINE_FAULTS = {
    "noisy:N": ("of every N bytes one is damaged or lost", 150, {"flip": "0.5/{}", "lose": "0.5/{}"}),
    "late:N": ("one reply in N is held up", 20, {"late": "1/{}"}),
    "latency:N": ("the adapter hands bytes over every N ms", 16, {"latency": "{}"}),
    "trickle:N": ("a stray byte comes every N ms", 50, {"trickle": "{}"}),
    "unplug:N": ("the adapter is out for 2 s after N bytes", 500, {"unplug": "{}", "replug": "2"}),
    "two-wire": ("the adapter hears only itself", None, {"two-wire": "1"}),
    "in-service": ("the string runs an in-service program", None, {"program": "monitor"}),
    "bootloader": ("the boards have no program", None, {"program": "bootloader"}),
}
FAULTS = {name: fault.description for name, fault in BOARD_FAULTS.items()} | {
    name: f"{description}; default {number}" if number else description
    for name, (description, number, _) in LINE_FAULTS.items()
}


def build(settings: Settings, clock: Clock) -> CmuRig:
    settings = _with_line_faults_as_options(settings)
    firmware = FIRMWARES[settings.choice("firmware", list(FIRMWARES), "rev61")]
    program = settings.choice("program", PROGRAMS, "testical")
    bench = Random(f"{settings.seed} bench")
    supply, room = bench.uniform(3.438, 3.462), bench.uniform(20, 27)
    boards = [
        _board(plan, firmware, plan.program or program, place, room, settings.seed)
        for place, plan in enumerate(_plans(settings), 1)
    ]
    rig = CmuRig(clock, boards, Line(boards, _line_faults(settings), Random(f"{settings.seed} line")), supply)
    if settings.choice("fresh", ["0", "1"], "0") == "1":
        for place in range(1, len(boards) + 1):
            rig.act("program", place)
    volts, degrees = _number(settings, "drift", -1000, 1000) / 1000, _number(settings, "warm", -50, 50)
    if volts or degrees:
        rig.drift(volts, degrees, _number(settings, "over", 0, 86_400, default=120))
    return rig


def _with_line_faults_as_options(settings: Settings) -> Settings:
    options: dict[str, str] = {}
    for fault in settings.faults:
        if fault.number is not None and f"{fault.name}:N" not in LINE_FAULTS:
            raise SettingsError(f"The fault {fault.name} takes no number. A position goes first: 3:{fault.name}.")
        if fault.number is not None and fault.number < 1:
            raise SettingsError(f"The fault {fault.name} takes a number from 1 up.")
        if fault.name not in BOARD_FAULTS:
            _, default, templates = LINE_FAULTS.get(fault.name) or LINE_FAULTS[f"{fault.name}:N"]
            number = default if fault.number is None else f"{fault.number:.15g}"
            options |= {key: template.format(number) for key, template in templates.items()}
    return replace(settings, options=options | settings.options)


def _plans(settings: Settings) -> list[BoardPlan]:
    if "scenario" in settings.options:
        plans = read_scenario(Path(settings.options["scenario"]))
        if settings.whole("cmus", len(plans), 1, MOST_BOARDS) != len(plans):
            raise SettingsError(f"The scenario has {len(plans)} boards, and cmus asks for another number. Drop cmus.")
    else:
        plans = [BoardPlan()] * settings.whole("cmus", 12, 1, MOST_BOARDS)
    for fault in settings.faults:
        if not 1 <= fault.position <= len(plans):
            raise SettingsError(f"{fault.name} is at position {fault.position}. Use one from 1 to {len(plans)}.")
        if fault.name in BOARD_FAULTS:
            plan = plans[fault.position - 1]
            plans[fault.position - 1] = replace(plan, faults=(*plan.faults, fault.name))
    return plans


def _board(plan: BoardPlan, firmware: Firmware, program: str, place: int, room: float, seed: int) -> Board:
    # Each board has its own random numbers, so that it stays the same board in a longer string or beside a fault.
    name = f"{plan.chip.get('seed', seed)} board {plan.chip.get('place', place)}"
    random = Random(name)
    factory = new_factory_data(Random(f"{name} chip")) if plan.adc is None or plan.chip else FactoryData()
    hardware = new_hardware(firmware, replace(factory, **plan.factory), room, random)
    hardware.cell = plan.voltage
    if plan.temperature is not None:
        hardware.temperature = plan.temperature
    if plan.adc is not None:
        hardware.pin(plan.adc)
    for name in dict.fromkeys(plan.faults):
        BOARD_FAULTS[name].apply(hardware)
    board = Board(hardware, random, program)
    # Boards that went into service were numbered first.
    saved = {"id": place} | plan.saved if program in ("monitor", "monolith") else plan.saved
    if saved:
        board.chip.shipped = replace(board.chip.defaults, **saved)
    return board


def _line_faults(settings: Settings) -> LineFaults:
    return LineFaults(
        flip=_number(settings, "flip", 0, 1),
        lose=_number(settings, "lose", 0, 1),
        late=_number(settings, "late", 0, 1),
        latency_s=_number(settings, "latency", 0, 10_000) / 1000,
        trickle_s=_number(settings, "trickle", 1, 3_600_000) / 1000,
        unplug_after=settings.whole("unplug", 0, 0, 10**12) if "unplug" in settings.options else math.inf,
        replug_s=_number(settings, "replug", 0, 86_400, default=math.inf),
        two_wire=settings.choice("two-wire", ["0", "1"], "0") == "1",
    )


def _number(settings: Settings, key: str, low: float, high: float, default: float = 0.0) -> float:
    if key not in settings.options:
        return default
    text = settings.options[key]
    above, _, below = text.partition("/")
    try:
        number = float(above) / float(below or 1)
    except (ValueError, ZeroDivisionError):
        number = math.nan
    if not low <= number <= high:
        raise SettingsError(f"{key} is {text!r}. Use a number from {low} to {high}: {OPTIONS[key]}.")
    return number
