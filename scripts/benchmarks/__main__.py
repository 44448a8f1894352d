"""Runs the benchmarks that are named on the command line, or else all but the long sweeps."""

import importlib
import pkgutil
import sys
from pathlib import Path

# These check verdicts rather than speed, and take up to ten minutes each, so they run only by name.
SWEEPS = ["bad_line", "histories", "one_run", "slips", "stickers"]
NOT_BENCHMARKS = ["__main__", "measure", "wire_work"]


def find_benchmarks() -> list[str]:
    """Return the name of each module in this folder that is a benchmark."""
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return [module.name for module in modules if module.name not in NOT_BENCHMARKS]


def run_benchmark(name: str) -> None:
    print(f"\n{name}", flush=True)
    importlib.import_module(f"benchmarks.{name}").run()


def main(wanted: list[str]) -> None:
    known = find_benchmarks()
    for name in wanted:
        if name not in known:
            sys.exit(f"No benchmark {name}. There are: {', '.join(known)}.")

    if wanted:
        for name in wanted:
            run_benchmark(name)
        return

    for name in known:
        if name not in SWEEPS:
            run_benchmark(name)
    print(f"\nFor the long sweeps: scripts/bench {' '.join(SWEEPS)}")


if __name__ == "__main__":
    main(sys.argv[1:])
