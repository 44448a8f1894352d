"""The sweep that CI only samples: good strings over 200 seeds, and every pair of faults."""

import io
import itertools
import json
import random
import tempfile
from contextlib import redirect_stderr, redirect_stdout

from benchmarks.measure import report
from cmutool.cli import cli
from cmutool.cli.exits import run_command

FIRMWARES = ["early", "rev61", "rev64"]
STICKERS = {
    "bypass-stuck": "1",
    "vcc-low": "2",
    "dead": "4",
    "blue-led-dead": "6",
    "gain-error": "7c",
    "temp-sensor-dead": "7d",
    "bypass-open": "7g",
    "yellow-led-dead": "7g",
    "red-led-dead": "7h",
    "beeper-dead": "7h",
    "clock-off": "7j",
    "flash-forgets": "7k",
    "break-deaf": "8",
    "break-trigger-happy": "9",
    "quiescent-high": "10",
}
REV64_STICKERS = {"blue-led-dead": "4", "clock-off": ""}


def expected(firmware: str, count: int, faults: dict[int, str]) -> list[str]:
    """Each board's sticker, or else its result. `faults` maps positions to names."""
    known = STICKERS | REV64_STICKERS if firmware == "rev64" else STICKERS
    stickers = {place: known[name] for place, name in faults.items() if known[name]}
    verdicts = []
    for place in range(1, count + 1):
        hidden_at = {sticker for before, sticker in stickers.items() if before < place and sticker in ("8", "9")}
        sticker = stickers.get(place)
        verdicts.append(sticker if sticker and sticker not in hidden_at else "untested" if hidden_at else "pass")
    return verdicts


def is_wrong(firmware: str, count: int, seed: int, faults: dict[int, str]) -> bool:
    address = f"sim://?firmware={firmware}&cmus={count}&seed={seed}"
    address += "".join(f"&fault={place}:{name}" for place, name in faults.items())
    output = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(output), redirect_stderr(io.StringIO()):
        run_command(cli, ["test", "--auto", "--json", "--port", address, "--db", f"{folder}/record.db"])
    got = [board["sticker"] or board["result"] for board in json.loads(output.getvalue()).get("boards", [])]
    if wrong := got != expected(firmware, count, faults):
        print(f"  {address} gave {got}")
    return wrong


def run() -> None:
    for firmware in FIRMWARES:
        failed = sum(is_wrong(firmware, 12, seed, {}) for seed in range(200))
        report(f"good strings of 12 that fail, of 200, {firmware}", failed, "", 0)
        pairs = list(itertools.product(STICKERS, repeat=2))
        wrong = 0
        for seed, pair in enumerate(pairs):
            places = sorted(random.Random(seed).sample(range(1, 5), 2))
            wrong += is_wrong(firmware, 4, seed, dict(zip(places, pair, strict=True)))
        report(f"pairs of faults misjudged, of {len(pairs)}, {firmware}", wrong, "", 0)
