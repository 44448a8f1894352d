from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_stub.cmu.scenario import read_scenario
from firmware_stub.settings import SettingsError
from tests.firmware_stub.cmu.host import Host

SAMPLE = Path(__file__).parents[2] / "samples" / "scenario-v1.toml"


def test_a_version_1_file_sets_each_board():
    host = Host(scenario=SAMPLE)
    assert host.value("1sv") == 3452
    assert (host.value("2s'vr") % 65536, host.value("2s'tr"), host.value("2sl")) == (32900, 252, 9999)
    assert (host.seen("pad voltage")[1], host.seen("temperature")[1]) == (3.312, 31.5)
    assert host.seen("yellow led") == [False, False, True, False]
    assert host.seen("programmed") == [True, True, True, False]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_any_editors_file_reads_the_same(encoding, end, tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_bytes(SAMPLE.read_text("utf-8").replace("\n", end).encode(encoding))
    assert read_scenario(path) == read_scenario(SAMPLE)


def test_capitals_and_no_break_spaces_are_forgiven(tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_text(SAMPLE.read_text("utf-8").upper().replace(" ", "\xa0"), "utf-8")
    assert read_scenario(path) == read_scenario(SAMPLE)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no boards"),
        ("[cmu]", r"\[\[cmu\]\]"),
        ("[[cmu]\n", "not valid TOML"),
        ("version = 2\n[[cmu]]", "version 2"),
        ("[[cmus]]", "Did you mean cmu"),
        ("[[cmu]]\n" * 255, "255 boards"),
        ("[[cmu]]\n[[cmu]]\nvoltage = 3450", "board 2: voltage is 3450.*volts"),
        ("[[cmu]]\ntemprature = 20", "Did you mean temperature"),
        ("[[cmu]]\nid = true", "whole number"),
        ("[[cmu]]\nadc = {cell = 20000}", "0 to 16368"),
        ("[[cmu]]\nid = " + "9" * 5000, "too long"),
        ("a." * 5000 + "b = 1", "too long"),
        ("a = " + "[" * 600, "too many brackets"),
        ("[[cmu]]\nlog = {stres = 3}", "Did you mean stress"),
        ("[[cmu]]\nadc = 3", "Write it like"),
        ("[[cmu]]\nfaults = ['ded']", "Did you mean dead"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_file_is_refused_with_the_cause(text, words, tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_text(text)
    with pytest.raises(SettingsError, match=words):
        read_scenario(path)


def test_a_missing_file_and_a_wrong_count_are_refused(tmp_path):
    with pytest.raises(SettingsError, match="Cannot read"):
        Host(scenario=tmp_path / "none.toml")
    with pytest.raises(SettingsError, match="4 boards"):
        Host(scenario=SAMPLE, cmus=5)


@given(
    key=st.sampled_from(["adc", "id", "voltage", "temperature", "faults", "program", "clock_word", "chip", "factory"]),
    value=st.sampled_from(["0", "-1", "2.5", "nan", "true", "'dead'", "[]", "[[1]]", "{}", "{cell = 0}", "1979-05-27"]),
)
def test_any_value_is_refused_or_gives_a_board_that_runs(key, value, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "scenario.toml"
    path.write_text(f"[[cmu]]\n{key} = {value}")
    try:
        host = Host(scenario=path)
    except SettingsError as error:
        assert "board 1" in str(error)
    else:
        host.send(b"3450'vcvtl\r")
        assert len(host.rig.show()) == 3
