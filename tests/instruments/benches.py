"""Small benches for tests."""

import json

from cmutool.instruments.bench import Bench
from cmutool.instruments.bench_file import read_bench_file
from cmutool.instruments.models import find_model
from cmutool.port import Ports


def entry(model, **keys):
    """The keys of an emulated instrument of that model."""
    facts = find_model(model.removesuffix("-rs232"))
    output = {} if not facts or facts.role == "meter" else {"ceiling_v": 3.6, "ceiling_a": 3}
    channel = {"channel": 1} if facts and len(facts.ratings) > 1 else {}
    return {"model": model.removesuffix("-rs232"), "address": f"sim://{model}", **output, **channel, **keys}


def write_bench(folder, **instruments):
    path = folder / "bench.toml"
    tables = [
        "\n".join([f"[instruments.{name}]", *(f"{key} = {json.dumps(value)}" for key, value in keys.items())])
        for name, keys in instruments.items()
    ]
    path.write_text("\n\n".join(tables), encoding="utf-8")
    return path


class SimBench:
    """A Bench on two emulated CMUs. `devices` takes the place of instruments that would be wired to them."""

    def __init__(self, folder, devices=None, **instruments):
        self.ports = Ports("sim://?cmus=2")
        self.rig, self.clock = self.ports.rig, self.ports.clock
        self.rig.devices.update(devices or {})
        self.sent = []
        self.ports.taps.append(self._tap)
        self.file = read_bench_file(write_bench(folder, **instruments))
        self.bench = Bench(self.file, self.ports)

    def _tap(self, _port, direction, data):
        if direction == "sent":
            self.sent += data.decode("latin-1").splitlines()
