import pytest

from cmutool.instruments.check import check_instrument
from cmutool.instruments.line import InstrumentError
from firmware_stub.instruments.supply import SUPPLIES, ScpiSupply
from tests.instruments.benches import SimBench, entry

CAUSES = {
    "silent": "gave no answer",
    "wrong": "answers as",
    "error": "refused",
    "garbled": "makes no sense",
    "unplugged": "was disconnected",
}


@pytest.mark.parametrize("model", ["34401a", "34461a", "fluke289", "dp832", "e3631a", "bk8600"])
@pytest.mark.parametrize("fault", CAUSES)
def test_a_failed_instrument_is_named_with_the_cause(tmp_path, model, fault):
    sim = SimBench(tmp_path, left=entry(model, address=f"sim://{model}?fault={fault}"))
    error = check_instrument(sim.bench, "left").error
    assert '"left"' in error.cause and f"sim://{model}" in error.cause and CAUSES[fault] in error.cause
    assert error.hint and error.exit_status == 3


def test_a_load_where_a_generic_supply_should_be_is_sent_no_settings(tmp_path):
    sim = SimBench(tmp_path, supply=entry("scpi-supply", address="sim://dl3021"))
    with pytest.raises(InstrumentError, match="answers as RIGOL TECHNOLOGIES DL3021"):
        sim.bench.supply("supply")
    sim.bench.switch_off()
    assert sim.sent == ["*CLS", "*IDN?"]


def test_another_unit_of_the_same_model_is_refused(tmp_path):
    device = ScpiSupply("dp832", lambda *_: None, lambda *_: (0.0, 0.0))
    device.on("*IDN?", lambda _: SUPPLIES["dp832"].identity.replace("EMULATED", "DP8A2"))
    with pytest.raises(InstrumentError, match="serial number DP8A2, not DP8A1"):
        SimBench(tmp_path, {"dp832": device}, supply=entry("dp832", serial="DP8A1")).bench.supply("supply")


def test_a_missing_port_is_blamed_on_its_instrument(tmp_path):
    sim = SimBench(tmp_path, meter=entry("34401a", address=str(tmp_path / "ttyGone")))
    with pytest.raises(InstrumentError, match=r"The meter \(34401A at .*\) cannot be reached.*does not exist"):
        sim.bench.meter("meter")
