"""Turns the user's settings into a rig."""

import math
from dataclasses import replace
from pathlib import Path
from random import Random

from firmware_stub.clock import Clock
from firmware_stub.cmu.board import Board
from firmware_stub.cmu.commissioning import calibrated, settle
from firmware_stub.cmu.factory import FactoryData, new_factory_data
from firmware_stub.cmu.firmware import FIRMWARES, Firmware
from firmware_stub.cmu.hardware import BOARD_FAULTS, new_hardware
from firmware_stub.cmu.line import Line, LineFaults
from firmware_stub.cmu.rig import CmuRig
from firmware_stub.cmu.scenario import MOST_BOARDS, BoardPlan, read_scenario, require_known
from firmware_stub.cmu.service.bmu import BATTERY_CURRENT, BMU_ID
from firmware_stub.cmu.software import PROGRAMS
from firmware_stub.cmu.stress import IN_SERVICE
from firmware_stub.settings import Fault, Settings, SettingsError

OPTIONS = {
    "firmware": "early, rev61 (the default) or rev64",
    "cmus": "the number of boards, 1 to 254; default 12",
    "scenario": "a TOML file that sets the boards one by one",
    "program": "what the boards run: testical (the default), monitor, monolith, wmonolith or bootloader",
    "first": "the first ID of a string in service; default 1",
    "checksums": "0 for a string in service whose checksums were turned off",
    "status": "0 for a string in service whose status bytes were turned off",
    "bmu": "1 to plug into the port of a string's BMU, where nothing is echoed",
    "jig": "1 for boards in service that are on the jig's supply, and not on cells",
    "fresh": "1 for boards that were programmed a moment ago: rev64 is then deaf for 11 s",
    "drift": "millivolts by which the supply rises, or falls if negative",
    "warm": "degrees by which the room warms, or cools if negative",
    "over": "the seconds that drift and warm take; default 120",
    "flip": "the chance, such as 1/150, that a byte has a bit flipped, in each direction",
    "lose": "the chance that a byte is lost, in each direction",
    "late": "the chance that a reply is held up for 200 to 600 ms",
    "delay": "milliseconds by which everything comes back late",
    "nul": "1 for an adapter that puts a NUL before every reply",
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
    "delay:N": ("everything comes back N ms late", 400, {"delay": "{}"}),
    "nul": ("a NUL comes before every reply", None, {"nul": "1"}),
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
    program = settings.choice("program", PROGRAMS, "testical")
    plans = [replace(plan, program=plan.program or program) for plan in _plans(settings)]
    solar = any(plan.program in ("monolith", "wmonolith") for plan in plans)
    firmware = FIRMWARES[settings.choice("firmware", list(FIRMWARES), "rev64" if solar else "rev61")]
    bench = Random(f"{settings.seed} bench")
    supply, room = bench.uniform(3.438, 3.462), bench.uniform(20, 27)
    if any(plan.program in IN_SERVICE for plan in plans):
        plans = _in_a_battery(plans, settings, bench)
    boards = [_board(plan, firmware, place, room, settings.seed) for place, plan in enumerate(plans, 1)]
    bmu = _bmu(boards, room, settings.seed, clock) if _switch(settings, "bmu") else None
    line = Line(boards, _line_faults(settings), Random(f"{settings.seed} line"), bmu)
    rig = CmuRig(clock, boards, line, supply)
    if any(board.software.in_service for board in boards):
        switches = _switch(settings, "checksums", default=True), _switch(settings, "status", default=True)
        settle(line, dict(zip(boards, plans, strict=True)), clock.now(), *switches)
    if _switch(settings, "fresh"):
        for place in range(1, len(boards) + 1):
            rig.act("program", place)
    volts, degrees = _number(settings, "drift", -1000, 1000) / 1000, _number(settings, "warm", -50, 50)
    if volts or degrees:
        rig.drift(volts, degrees, _number(settings, "over", 0, 86_400, default=120))
    return rig


def add_fault(rig: CmuRig, text: str) -> None:
    """Gives a running rig a fault, written as for `emulate --fault`."""
    fault = Fault.parse(text)
    known = [name.removesuffix(":N") for name in FAULTS if name not in ("in-service", "bootloader")]
    require_known("Midway", "fault", [fault.name], known)
    _require_place(fault, len(rig.boards))
    settings = _with_line_faults_as_options(Settings(faults=(fault,)))
    if fault.name in BOARD_FAULTS:
        rig.add_fault(fault.position, fault.name)
    else:
        rig.line.add_faults(_line_faults(settings), rig.clock.now())


def _require_place(fault: Fault, boards: int) -> None:
    if not 1 <= fault.position <= boards:
        raise SettingsError(f"{fault.name} is at position {fault.position}. Use one from 1 to {boards}.")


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
        _require_place(fault, len(plans))
        if fault.name in BOARD_FAULTS:
            plan = plans[fault.position - 1]
            plans[fault.position - 1] = replace(plan, faults=(*plan.faults, fault.name))
    return plans


def _in_a_battery(plans: list[BoardPlan], settings: Settings, bench: Random) -> list[BoardPlan]:
    """Boards that went into service were numbered first, and each is on a cell of its own."""
    first = settings.whole("first", 1, 0, MOST_BOARDS + 1 - len(plans))
    on_jig = _switch(settings, "jig")
    battery = []
    for number, plan in enumerate(plans, first):
        cell = None if on_jig else round(bench.triangular(3.292, 3.308), 4)
        saved = {"id": number} | plan.saved if plan.program in IN_SERVICE else plan.saved
        battery.append(replace(plan, saved=saved, voltage=cell if plan.voltage is None else plan.voltage))
    return battery


def _board(plan: BoardPlan, firmware: Firmware, place: int, room: float, seed: int) -> Board:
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
    board = Board(hardware, random, plan.program or "testical")
    if plan.saved:
        values = calibrated(board) if board.software.in_service and plan.adc is None else board.chip.defaults
        board.chip.shipped = replace(values, **plan.saved)
    hardware.link_mv = plan.link_mv or 0.0
    for fault in dict.fromkeys(plan.faults):
        BOARD_FAULTS[fault].apply(hardware)
    return board


def _bmu(boards: list[Board], room: float, seed: int, clock: Clock) -> Board:
    program = next((board.program for board in boards if board.software.in_service), None)
    if program is None:
        raise SettingsError("A BMU belongs to a string in service. Add program=monolith, or drop bmu.")
    plan = BoardPlan(program=program, saved={"id": BMU_ID}, voltage=3.3)
    bmu = _board(plan, boards[0].hardware.firmware, BMU_ID, room, seed)
    bmu.software.can_be_bmu = True
    # Only a break on its own port resets it.
    bmu.hardware.hears_breaks = False
    bmu.hardware.battery_volts = lambda: sum(board.hardware.source for board in boards)
    for board in [*boards, bmu]:
        board.hardware.battery_current = BATTERY_CURRENT
    bmu.power_on(clock.now(), at_once=True)
    return bmu


def _switch(settings: Settings, key: str, default: bool = False) -> bool:
    return settings.choice(key, ["0", "1"], str(int(default))) == "1"


def _line_faults(settings: Settings) -> LineFaults:
    return LineFaults(
        flip=_number(settings, "flip", 0, 1),
        lose=_number(settings, "lose", 0, 1),
        late=_number(settings, "late", 0, 1),
        latency_s=_number(settings, "latency", 0, 10_000) / 1000,
        trickle_s=_number(settings, "trickle", 1, 3_600_000) / 1000,
        unplug_after=settings.whole("unplug", 0, 0, 10**12) if "unplug" in settings.options else math.inf,
        replug_s=_number(settings, "replug", 0, 86_400, default=math.inf),
        two_wire=_switch(settings, "two-wire"),
        nul_before_replies=_switch(settings, "nul"),
        delay_s=_number(settings, "delay", 0, 10_000) / 1000,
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
