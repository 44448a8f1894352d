import pytest

from cmutool.cli.bench.bench import read_checked_bench
from tests.instruments.benches import entry, write_bench
from tests.support import ROOT, cmutool


@pytest.mark.parametrize("path", sorted((ROOT / "docs/benches").glob("*.toml")), ids=lambda path: path.name)
def test_each_example_is_a_valid_bench_file(path):
    assert read_checked_bench(path).instruments


def test_each_instrument_is_named_and_read(tmp_path):
    path = write_bench(tmp_path, dmm=entry("fluke289", calibration_due="2020-06-30"), supply=entry("dp832"))
    result = cmutool("bench", path, "--sim")
    assert result.status == 0
    for words in ("Fluke 289 s/n EMULATED", "DP832 s/n EMULATED", "off, 0 V, 0 A", "2020-06-30", "SIMULATED"):
        assert words in result.out


def test_a_failure_is_status_3_and_the_rest_are_still_checked(tmp_path):
    path = write_bench(tmp_path, dmm=entry("34401a", address="sim://34401a?fault=silent"), load=entry("dl3021"))
    result = cmutool("bench", path, "--sim", "--json")
    dmm, load = result.json["instruments"]
    assert result.status == 3 and result.json["error"] == dmm["error"] and "gave no answer" in result.err
    assert (load["error"], load["on"], load["readings"][0]) == (None, False, {"value": 3.45, "unit": "V"})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (entry("34401a", measures=["pad volts"]), "Did you mean pad voltage?"),
        (entry("34401a", measures=["temperature"]), "cannot measure the temperature"),
        (entry("dp832", measures=["pad voltage"]), "cannot measure the pad voltage"),
        (entry("34401a"), "Add --sim"),
    ],
)
def test_a_file_that_cannot_work_is_status_2(tmp_path, keys, words):
    result = cmutool("bench", write_bench(tmp_path, x=keys))
    assert result.status == 2 and words in result.err


def test_a_served_bench_is_checked_from_the_file_it_wrote_and_stays_on(tmp_path, emulate):
    emulate("--cmus", "2", "--bench", path := tmp_path / "served.toml")
    result = cmutool("bench", path, "--json").json
    meter, supply = result["instruments"]
    assert result["simulated"] and supply["on"]
    assert meter["readings"][0]["value"] == pytest.approx(supply["readings"][0]["value"], abs=0.001)
    assert cmutool("bench", path, "--json").json["instruments"][1]["on"]
