import importlib
import pkgutil
import sys
from pathlib import Path

# These check verdicts rather than speed, and take ten minutes each, so they run only by name.
SWEEPS = ["bad_line", "histories", "slips", "stickers"]

names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
groups = [name for name in names if name not in ("__main__", "measure")]
if unknown := set(sys.argv[1:]) - set(groups):
    sys.exit(f"No benchmark {', '.join(sorted(unknown))}. There are: {', '.join(groups)}.")
for group in sys.argv[1:] or [group for group in groups if group not in SWEEPS]:
    print(f"\n{group}", flush=True)
    importlib.import_module(f"benchmarks.{group}").run()
if not sys.argv[1:]:
    print(f"\nFor the long sweeps: scripts/bench {' '.join(SWEEPS)}")
