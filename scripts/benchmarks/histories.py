"""The sweep that CI only samples: 10,000 histories of a workshop, through every route to a CMU. It uses every core."""

import logging
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from itertools import chain, repeat
from pathlib import Path

from benchmarks.measure import report

sys.path.append(str(Path(__file__).parents[2]))

from tests.histories.every_route.history import History, play_family, shorten

OPENINGS = 500
ENDINGS = 20

# The Python API logs why it waits on a silent string, which would bury the findings.
logging.getLogger("cmutool").setLevel(logging.ERROR)


def run() -> None:
    """Report how many histories went wrong, and print a short one for each kind of finding."""
    wrong = 0
    histories_by_kind: dict[str, list[History]] = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        families = pool.map(play_family, range(OPENINGS), repeat(ENDINGS))
        for found in chain.from_iterable(families):
            if found:
                wrong += 1
            for kind, history in found.items():
                histories_by_kind[kind].append(history)

    note = f"{OPENINGS} openings, with {ENDINGS} endings each"
    report(f"wrong histories of {OPENINGS * ENDINGS}", wrong, "", 0, note)
    for kind, histories in sorted(histories_by_kind.items()):
        shortest = min(histories, key=lambda history: len(history.moves))
        print(f"  {kind}, in {len(histories)}:\n    {shorten(shortest, kind)}", flush=True)
