"""Each figure and verdict on a certificate is what the emulated board really read, and really holds."""

import re

import pytest

from tests.boards.cmu.truth import Jig
from tests.console.bench import Bench
from tests.support import cmutool
from tests.technician import Technician, off_by

CALIBRATE = ("--only", "5,7c,7d,7k")


def true_errors(bench, place):
    """What the board reads after a power cycle, less the truth, in mV and °C."""
    for action in ("boards on", "supply on", "plug comms"):
        bench.rig.act(action, None)
    bench.rig.power_cycle()
    lines = bench.run(f"{place}sv", f"{place}st", options=["--json"]).json["lines"]
    voltage, temperature = (line["results"][0]["value"] for line in lines)
    truth = bench.rig.readings(place)
    return [voltage - 1000 * truth.pad_voltage, temperature - truth.temperature]


def figures(key, place, run=1):
    return [errors[key] for errors in cmutool("export", run).json["boards"][place - 1]["calibrations"]]


def near(errors):
    return pytest.approx(errors, abs=2)


def technician(bench, script=None):
    return Technician(bench.address, script, bench.rig)


def test_a_calibration_that_was_undone_is_not_shown_as_left_or_as_a_pass(page):
    bench = Bench("fault=2:gain-error")
    assert technician(bench).test().verdicts == ["pass", "7c", "pass"]
    assert figures("as_left", 2) == near(true_errors(bench, 2)[:1])
    assert figures("as_left", 3) == near(true_errors(bench, 3))
    text = page("report", "1:2", "--part", "certificates").text
    assert re.search(r"([+-]\d{3} mV).*\s*\1\s*The calibration was not saved\.[^P]*Fail", text)
    assert "voltage error" not in text


@pytest.mark.parametrize(("stop_at", "slip"), [("7i", 0), ("7j", 0), ("7j", 12)])
def test_a_resume_keeps_the_errors_as_found_though_the_supply_has_moved(stop_at, slip):
    bench = Bench()
    found = true_errors(bench, 1)
    technician(bench, {("7c", 1): [off_by(slip)], (stop_at, 1): ["q"]}).test()
    assert figures("saved", 1) == [False, False]
    bench.rig.act("supply on", None)
    bench.rig.drift(volts=-0.012)
    assert technician(bench).test("--resume").verdicts == ["pass"] * 3
    assert figures("as_found", 1) == near(found)
    assert figures("as_left", 1) == near(true_errors(bench, 1))


@pytest.mark.parametrize("firmware", ["rev61", "rev64"])
@pytest.mark.parametrize(("step", "slip"), [("7c", 16), ("7d", -6)])
def test_the_error_as_found_is_against_the_reference_that_the_closing_check_corrected(firmware, step, slip):
    bench = Bench(f"firmware={firmware}")
    found = true_errors(bench, 1)
    operator = technician(bench, {(step, 1): [off_by(slip)]})
    operator.test(*CALIBRATE)
    assert operator.asked_at(step).count(1) > 1
    assert figures("as_found", 1) == near(found)
    assert figures("as_left", 1) == near(true_errors(bench, 1))


def test_a_retest_keeps_the_errors_as_found():
    bench = Bench("fault=2:bypass-open")
    found = true_errors(bench, 2)
    technician(bench).test()
    technician(bench).test("--retest")
    assert len(cmutool("export", 1).json["sittings"]) == 2
    assert figures("as_found", 2) == near(found)
    assert [entry["as_found"] for entry in cmutool("history", "1:2", "--json").json["calibrations"]] == near(found)


def test_a_page_printed_after_a_change_gives_no_pass(page):
    bench = Bench()
    technician(bench).test()
    for action in ("boards on", "supply on", "plug comms"):
        bench.rig.act(action, None)
    bench.rig.add_fault(2, "bypass-open")
    technician(bench).test()
    printed = page("report", "1:2", "--part", "certificates", "--part", "stickers")
    assert "has since failed in run 2: sticker 7g" in printed.text and "FAILED" in printed.text
    assert not any(attributes.get("class") in ("verdict pass", "sticker pass") for _, attributes in printed.tags)
    assert "Board 2 has since failed in run 2" in cmutool("report", 1).out
    assert "has since passed cmu run 2" in page("report", "1:1", "--part", "certificates").text


@pytest.mark.parametrize(("line", "drifts"), [("", [0, 0]), ("33000'vwu\r", [None, 0]), ("9'twu\r", [0, None])])
def test_a_change_that_the_record_missed_is_no_drift(line, drifts):
    jig = Jig("rev64", ids=[1])
    millivolts, celsius = jig.true_readings()[0]
    calibrate = ("calibrate", "--voltage", millivolts, "--temperature", celsius, "--force")
    jig.run(*calibrate)
    jig.type(line)
    jig.run(*calibrate)
    entries = cmutool("history", "1:1", "--json").json["calibrations"]
    assert [entry["drift"] for entry in entries[2:]] == near(drifts)
