import math
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmutool.instruments.drivers.scpi import parse_reading
from cmutool.instruments.line import InstrumentError
from cmutool.instruments.meter import Function, NoReading
from firmware_stub.instruments.fluke import FlukeMeter
from firmware_stub.instruments.meter import ScpiMeter
from tests.instruments.benches import SimBench, entry

TRUE = {"VOLT": 3.4512, "CURR": 0.0019, "RES": 4700.0, "FRES": 47.0, "FREQ": 200_300.0, "DIOD": 0.612, "TEMP": 23.4}
DIALS = {Function.VOLTS: "VOLT", Function.AMPS: "CURR", Function.OHMS: "RES", Function.HERTZ: "FREQ"}


def connect(tmp_path, model, sense=lambda function, _: TRUE[function], dial="VOLT", **keys):
    device = FlukeMeter(model, sense, lambda: dial) if "fluke" in model else ScpiMeter(model, sense)
    sim = SimBench(tmp_path, {model: device}, dmm=entry(model, **keys))
    return sim.bench.meter("dmm"), device, sim


@pytest.mark.parametrize("model", ["34401a", "34461a", "fluke289"])
@pytest.mark.parametrize(("function", "name"), [*DIALS.items(), (Function.DIODE, "DIOD")])
def test_each_function_reads_in_base_units(tmp_path, model, function, name):
    meter, _, _ = connect(tmp_path, model, dial=name)
    meter.select(function)
    assert meter.read() == pytest.approx(TRUE[name], rel=2e-3)


@pytest.mark.parametrize("model", ["34401a", "fluke287"])
def test_an_overload_is_never_a_number(tmp_path, model):
    meter, _, _ = connect(tmp_path, model, lambda *_: -2000.0)
    meter.select(Function.VOLTS)
    assert meter.read() == -math.inf


def test_a_34401a_is_cleared_and_put_in_remote_first_and_given_back_last(tmp_path):
    _, device, sim = connect(tmp_path, "34401a")
    assert sim.sent[:4] == ["\x03", "SYST:REM", "*CLS", "*IDN?"]
    sim.bench.close()
    device.read(sim.clock.now() + 1)
    assert not device.remote


def test_a_lan_meter_gets_no_serial_commands(tmp_path):
    _, _, sim = connect(tmp_path, "34461a")
    sim.bench.close()
    assert sim.sent == ["*CLS", "*IDN?", "ROUT:TERM?"]


def test_the_serial_number_of_a_34401a_comes_from_the_file(tmp_path):
    assert connect(tmp_path, "34401a", serial="US36000000")[0].description == "34401A s/n US36000000"
    assert connect(tmp_path, "fluke289")[0].description == "Fluke 289 s/n EMULATED"


def test_a_meter_on_its_rear_terminals_is_refused(tmp_path):
    device = ScpiMeter("34401a", lambda *_: 0.0)
    device.terminals = "REAR"
    with pytest.raises(InstrumentError, match="rear terminals"):
        SimBench(tmp_path, {"34401a": device}, dmm=entry("34401a")).bench.meter("dmm")


def test_a_lan_meter_that_was_changed_on_its_front_panel_is_set_back(tmp_path):
    meter, device, _ = connect(tmp_path, "34461a")
    meter.select(Function.VOLTS)
    device.function = "DIOD"
    assert meter.read() == pytest.approx(TRUE["VOLT"], abs=0.001)


def test_a_press_of_the_local_key_is_reported_from_the_error_queue(tmp_path):
    meter, device, _ = connect(tmp_path, "34401a")
    device.remote = False
    with pytest.raises(InstrumentError, match=r"refused READ\? with error \+550"):
        meter.read()


@pytest.mark.parametrize("model", ["34401a", "34461a"])
def test_a_reply_that_comes_after_ctrl_c_is_not_taken_for_the_next(tmp_path, model):
    meter, _, sim = connect(tmp_path, model, lambda _, time: time)
    meter.select(Function.VOLTS)

    def interrupt(*_):
        sim.ports.taps.remove(interrupt)
        raise KeyboardInterrupt

    sim.ports.taps.append(interrupt)
    with pytest.raises(KeyboardInterrupt):
        meter.read()
    sim.clock.sleep(5)
    assert meter.read() > 5


@pytest.mark.parametrize(("nplc", "period"), [(0.02, 0.001), (0.2, 1 / 300), (1, 0.02)])
def test_a_burst_is_evenly_spaced_at_the_period_that_was_timed(tmp_path, nplc, period):
    times = []
    meter, _, sim = connect(tmp_path, "34401a", lambda _, time: times.append(time) or 1.0)
    meter.prepare_burst(10, nplc)
    assert meter.time_burst() == pytest.approx(period)
    times.clear()
    meter.start_burst()
    started = sim.clock.now()
    assert meter.fetch_burst() == pytest.approx([1.0] * 512, abs=0.01)
    assert times[0] <= started + period / 2
    assert [b - a for a, b in pairwise(times)] == pytest.approx([period] * 511)
    assert meter.read() == pytest.approx(1.0, abs=0.01)


@pytest.mark.parametrize(
    ("dial", "wanted"), [("RES", Function.VOLTS), ("DIOD", Function.VOLTS), ("VOLT", Function.DIODE)]
)
def test_a_dial_on_another_function_gives_no_reading(tmp_path, dial, wanted):
    meter, _, _ = connect(tmp_path, "fluke289", dial=dial)
    meter.select(wanted)
    with pytest.raises(NoReading, match=f"Turn the dial to {wanted.words}"):
        meter.read()


@pytest.mark.parametrize("mode", ["HOLD", "REL"])
def test_a_held_or_relative_display_gives_no_reading(tmp_path, mode):
    meter, device, _ = connect(tmp_path, "fluke289")
    meter.select(Function.VOLTS)
    device.modes.add(mode)
    with pytest.raises(NoReading, match=f"Switch {mode} off"):
        meter.read()


@given(st.text(max_size=12) | st.sampled_from(["nan", "inf", "1_0", "9.91E37", "1e999", "٣"]))
def test_a_reply_is_a_number_an_overload_or_nothing(text):
    value = parse_reading(text)
    assert value is None or math.isinf(value) or value == float(text)
    assert parse_reading("nan") is None
