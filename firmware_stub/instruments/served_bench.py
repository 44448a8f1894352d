"""Serves a rig's instruments on ptys and loopback sockets, and gives the bench file that reaches them."""

import json
import re
from collections.abc import Sequence

from firmware_stub.device import Device
from firmware_stub.instruments.instrument import Instrument
from firmware_stub.instruments.probes import function_for
from firmware_stub.instruments.supply import ScpiSupply
from firmware_stub.instruments.wiring import JIG_VOLTS, attach
from firmware_stub.rig import Rig
from firmware_stub.serve import Server

_METER = """version = 1

[instruments.meter]
model = "34401a"
address = "sim://34401a"
serial = "EMULATED"
measures = {quantities}
"""
_SUPPLY = """
[instruments.supply]
model = "dp832"
address = "sim://dp832"
channel = 1
ceiling_v = 3.6
ceiling_a = 3.0
measures = ["supply current"]
"""


def serve(server: Server, device: Device) -> str:
    """Puts a LAN instrument on a socket and anything else on a serial port, and returns its address."""
    return server.add_socket(device) if isinstance(device, Instrument) and device.on_lan else server.add_serial(device)


def usual_bench(rig: Rig, quantities: Sequence[str]) -> str:
    """A bench file with a meter for `quantities`, and a supply if the rig takes one. The supply starts on."""
    powered = hasattr(rig, "set_supply")
    metered = [
        name for name in quantities if function_for(name) != "TEMP" and (name, powered) != ("supply current", True)
    ]
    if powered:
        supply = attach(rig, "dp832")
        assert isinstance(supply, ScpiSupply)
        supply.set(1, volts=JIG_VOLTS, on=True)
    return _METER.format(quantities=json.dumps(metered)) + (_SUPPLY if powered else "")


def serve_bench(server: Server, rig: Rig, bench_file: str) -> str:
    """Serves each `sim://NAME` in the text of a bench file, and returns the text with their real addresses."""
    served: dict[str, str] = {}
    for name in dict.fromkeys(re.findall(r'"sim://([^"]+)"', bench_file)):
        served[name] = serve(server, rig.devices.get(name) or attach(rig, name))
    return re.sub(r'"sim://([^"]+)"', lambda match: json.dumps(served[match[1]]), bench_file)
