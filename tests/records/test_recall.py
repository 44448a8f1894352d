"""--meter, and filters in place of a run."""

import csv
import io
import re

import pytest

from cmutool import connect
from cmutool.common.saved_setup import load_setup
from tests.support import ROOT, cmutool

THERMOMETER = ["--thermometer", "Testo 925", "--thermometer-serial", "T-9"]


def use_meter(serial, *options):
    assert cmutool("setup", "--meter", "Fluke 87V", "--meter-serial", serial, *options).status == 0


def calibrate(seed, *options):
    return cmutool("calibrate", "--port", f"sim://?cmus=1&seed={seed}", "--set-ids", *options)


def recalled(meter):
    return [(board["run"], board["board"]) for board in cmutool("export", "--meter", meter).json.get("boards", [])]


def test_every_route_is_recalled_and_a_later_sitting_only_for_its_own_boards():
    use_meter("123")
    cmutool("test", "--port", "sim://?cmus=2&fault=2:gain-error", "--auto", "--only", "5,7")
    use_meter("1234")
    cmutool("test", "--port", "sim://?cmus=2", "--auto", "--retest")
    calibrate(2, "--voltage", "3.45")
    cmutool("console", "--port", "sim://?cmus=1&seed=3", stdin="number\n1s3451'vc\n1su\n")
    with connect("sim://?cmus=1&seed=4", record=True) as string:
        string.number()[0].calibrate(3451)

    assert recalled("123") == [(1, 1), (1, 2)]
    assert recalled("1234") == recalled("234") == recalled("87v s/n 1234") == [(1, 2), (2, 1), (3, 1), (4, 1)]
    assert len(recalled("fluke-87v")) == 5
    assert [run["run"] for run in cmutool("runs", "--meter", "123", "--json").json["runs"]] == [1]
    assert len(cmutool("stats", "--meter", "123", "--simulated", "--json").json["procedures"]) == 1
    assert cmutool("runs", "--meter", "other").out == "No run matches.\n"


def test_a_board_that_was_calibrated_in_service_is_recalled():
    use_meter("123")
    cmutool("console", "--port", "sim://?cmus=2&program=monolith", stdin="allow off-battery\n2s3304'vc\n1s0'nc\n")
    assert recalled("123") == [(1, 2)]


def test_a_serial_number_is_recalled_however_it_was_typed():
    for serial in ("123", "SN123", "1234"):
        use_meter(serial)
        calibrate(1, "--voltage", "3.45")
    assert recalled("123") == [(1, 1), (2, 1)]


def test_an_instrument_is_recalled_and_not_the_meter_that_lay_unused():
    use_meter("123")
    assert calibrate(1, "--bench", ROOT / "docs/benches/emulated.toml").status == 0
    assert recalled("34461A") == [(1, 1)]
    assert cmutool("export", "--meter", "123").status == 2


def test_the_list_has_labels_dates_and_packs(tmp_path):
    use_meter("123")
    calibrate(1, "--voltage", "3.45")
    cmutool("label", "1:1", "007")
    cmutool("health", "--port", "sim://?cmus=1&seed=1&program=monolith", "--pack", "=Shed")
    (row,) = csv.DictReader(io.StringIO(cmutool("export", "--meter", "123", "--format", "csv").out))
    assert (row["label"], row["pack"], row["simulated"]) == ("'007", "'=Shed", "yes")
    assert re.search(rf"1:1 +007 +{row['date']} +=Shed", cmutool("report", "--meter", "123").out)
    assert cmutool("export", "--meter", "123", "-o", tmp_path / "recall.xlsx").status == 0


def test_one_file_has_the_certificates_of_many_runs_and_names_the_thermometer():
    use_meter("123", *THERMOMETER)
    calibrate(1, "--voltage", "3.45", "--temperature", "23")
    calibrate(2, "--voltage", "3.45")
    page = cmutool("report", "--date", "today", "--first-sticker", 65, "-o", "-").out
    _, first, second = page.split('class="paper certificate"')
    assert "Reference for temperature:</b> Testo 925, serial number T-9" in first
    assert "Testo" not in second
    assert recalled("T-9") == [(1, 1)]

    _, first_sheet, second_sheet = page.split('class="paper sheet"')
    assert first_sheet.partition('class="sticker')[0].count("<div></div>") == 64
    assert first_sheet.count('class="sticker') == second_sheet.count('class="sticker') == 1
    assert cmutool("report", "1", "--first-sticker", 5, "-o", "-").out.count("<div></div>") == 4


@pytest.mark.parametrize(
    "arguments",
    [
        ["export", "1", "--batch", "June"],
        ["export", "--batch", "June", "--format", "junit"],
        ["runs", "--meter", " "],
        ["report", "--first-sticker", "5"],
        ["report", "--first-sticker", "66", "-o", "-"],
        ["setup", "--thermometer-serial", "T-9"],
    ],
)
def test_options_that_do_not_fit_are_refused(arguments):
    calibrate(1, "--voltage", "3.45")
    assert cmutool(*arguments).status == 2


@pytest.mark.parametrize(("version", "thermometer"), [(1, "None"), (2, "Testo 925, serial number T-9")])
def test_each_version_of_the_set_up_file_opens(monkeypatch, version, thermometer):
    monkeypatch.setenv("CMUTOOL_SETUP", str(ROOT / f"tests/samples/setup-v{version}.toml"))
    setup = load_setup()
    assert (setup.meter.model, str(setup.thermometer)) == ("Fluke 87V", thermometer)
