"""Who a CMU is taken to be, when its chip, its label and the record do not all agree."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from cmutool import connect
from cmutool.common.fingerprints import shortened
from cmutool.port.simulated import rig_for
from cmutool.procedure.commands import parse_reply
from firmware_stub.cmu.images import practice_image
from tests.boards.cmu.truth import Jig
from tests.support import IN_BURSTS, cmutool
from tests.technician import Technician

BROKEN = "&fault=1:bypass-open"
# Lines of a scenario.
BLANK = 'factory = "blank"'
SHARED = "chip = {seed = 7, place = 1}"
# These two strings each have a chip that an older record could not tell from one of the other's.
SEED, LOOK_ALIKE_SEED = 183, 338


class Answering(Technician):
    """Types the `replies` at the prompts that hold their keys, one after another. Otherwise it reads the bench."""

    def __init__(self, address, replies, script=None):
        super().__init__(address, script)
        self.replies = {words: list(lines) for words, lines in replies.items()}

    def ask(self, question, capture, idle):
        for words, lines in self.replies.items():
            if words in question.prompt and lines:
                self.heard.append(question.how)
                return parse_reply(question, lines.pop(0))
        return super().ask(question, capture, idle)

    def test(self, *arguments):
        result = super().test(*arguments)
        assert not any(self.replies.values()), f"never asked: {self.replies}"
        return result


def board(seed, more=""):
    return f"sim://?cmus=1&seed={seed}{more}"


def auto(address, *arguments):
    return cmutool("test", "--auto", "--json", "--port", address + IN_BURSTS, *arguments)


def make(label, address):
    auto(address)
    assert cmutool("label", "last:1", label).status == 0


def queue():
    waiting = cmutool("repairs", "--simulated", "--json").json["boards"]
    return [board["label"] or f"{board['run']}:{board['id']}" for board in waiting]


def runs_of(name):
    return [run["run"] for run in cmutool("history", name, "--json").json["runs"]]


def labels(result):
    return [board["label"] for board in result.json["boards"]]


def shorten_fingerprints(db):
    """Leaves the record with the fingerprints that its version 2 had."""
    with closing(sqlite3.connect(db)) as connection, connection:
        connection.create_function("shortened", 1, shortened)
        connection.execute("UPDATE boards SET fingerprint = shortened(fingerprint) WHERE fingerprint NOT NULL")


@pytest.fixture
def labels_file(tmp_path):
    def write(*labels):
        path = tmp_path / "readings.csv"
        rows = [f"{id},3.45,21,{label}\n" for id, label in enumerate(labels, 1)]
        path.write_text("id,voltage,temperature,serial\n" + "".join(rows))
        return path

    return write


@pytest.mark.parametrize("older_record", [False, True])
def test_a_look_alike_chip_gets_neither_the_label_nor_the_failure(db, older_record):
    first = auto(f"sim://?cmus=3&seed={SEED}{BROKEN}")
    cmutool("label", "1:1", "B-1")
    if older_record:
        shorten_fingerprints(db)
    second = auto(f"sim://?cmus=3&seed={LOOK_ALIKE_SEED}")
    look_alikes = {shortened(board["fingerprint"]) for board in second.json["boards"]}
    assert shortened(first.json["boards"][0]["fingerprint"]) in look_alikes
    assert (second.status, labels(second), queue()) == (0, [None] * 3, ["B-1"])
    assert not any(board["repairs"] for board in second.json["boards"])


def test_an_older_records_board_is_linked_once_the_operator_confirms_it(db):
    make("B-1", board(1, BROKEN))
    shorten_fingerprints(db)
    result = Answering(board(1), {"Is CMU 1 B-1?": "y"}).test()
    assert (labels(result), queue(), runs_of("B-1")) == (["B-1"], [], [1, 2])
    assert (labels(auto(board(1))), runs_of("B-1")) == (["B-1"], [1, 2, 3])


def test_an_older_records_run_is_retested_and_keeps_its_other_runs(db):
    make("B-1", board(1))
    auto(board(1, BROKEN))
    shorten_fingerprints(db)
    assert (auto(board(2), "--retest").status, queue()) == (2, ["B-1"])
    assert (auto(board(1), "--retest").status, queue(), runs_of("B-1")) == (0, [], [1, 2])


def test_a_retest_refuses_another_runs_board_and_names_both():
    make("A-1", board(1, BROKEN))
    make("B-1", board(2, BROKEN))
    before = cmutool("export", 2).json
    refused = auto(board(1), "--retest")
    assert (refused.status, "CMU 1 should be B-1, but is A-1." in refused.json["error"]) == (2, True)
    assert (cmutool("export", 2).json, queue()) == (before, ["A-1", "B-1"])
    assert (auto(board(1), "--retest", "--run", 1).status, queue()) == (0, ["B-1"])


def test_a_board_that_never_gave_its_chip_keeps_its_failure_if_the_operator_mistakes_another_for_it():
    make("A-1", board(1, BROKEN))
    make("B-1", board(2, "&fault=1:dead"))
    refused = Answering(board(1), {"the same board": "y", "relabelled": "n"}).test("--retest")
    assert (refused.status, "should be B-1, but is A-1" in refused.json["error"]) == (2, True)
    assert sorted(queue()) == ["A-1", "B-1"]
    assert (auto(board(2), "--resume").status, queue()) == (0, ["A-1"])


def test_a_failure_without_a_chip_or_a_label_is_not_given_to_another_board():
    auto(board(1, "&fault=1:dead"))
    assert (auto(board(2), "--retest").status, queue()) == (2, ["1:1"])
    assert (auto(board(1)).status, queue()) == (0, ["1:1"])


def test_a_spare_in_a_retest_leaves_the_failed_board_its_label_and_its_place_in_the_queue():
    make("B-1", board(1, BROKEN))
    result = auto(board(2), "--retest")
    assert (result.verdicts, labels(result), queue()) == (["pass", "7g"], [None, "B-1"], ["B-1"])
    assert [board["repairs"] for board in result.json["boards"]] == [[], []]
    assert cmutool("report", "-o", "-").status == 0
    assert (auto(board(2), "--retest").status, labels(auto(board(1))), queue()) == (2, ["B-1"], [])


@pytest.mark.parametrize("arguments", [["--retest"], ["--retest", "--only", "7g"], ["--labels"]])
def test_a_board_with_a_new_microcontroller_keeps_its_history_and_takes_the_whole_test(arguments):
    make("B-1", board(1))
    auto(board(1, BROKEN))
    replies = {"new microcontroller": "y"}
    if "--labels" in arguments:
        replies["Label or"] = ["B-1"]
    result = Answering(board(2), replies).test(*arguments)
    assert (result.verdicts, labels(result)) == (["pass"], ["B-1"])
    assert "Older than" not in str(result.json["boards"][0]["caveat"])
    assert (queue(), runs_of("B-1")[:2]) == ([], [1, 2])


def test_a_mistyped_label_is_asked_for_again():
    make("A-1", board(1))
    make("B-1", board(2, BROKEN))
    technician = Answering(board(1), {"Label or": ["B-1", "A-7", "A-1"], "relabelled": "n"})
    assert (labels(technician.test("--labels")), queue()) == (["A-1"], ["B-1"])
    assert any("CMU 1 should be B-1, but is A-1" in line for line in technician.heard)


def test_a_label_typed_before_the_chip_is_read_comes_off_with_the_repair_that_it_brought():
    make("B-1", board(1, BROKEN))
    result = Answering(board(2), {"new microcontroller": "n"}, {("2", 1): ["label B-1"]}).test()
    assert (result.verdicts, labels(result), result.json["boards"][0]["repairs"]) == (["pass"], [None], [])
    assert queue() == ["B-1"]


def test_a_relabelled_board_has_its_new_label_in_every_run_and_frees_the_old_one():
    make("A-1", board(1, BROKEN))
    Answering(board(1), {"Label or": ["A-9"], "relabelled": "y"}).test("--labels")
    make("A-1", board(2))
    assert (runs_of("A-9"), runs_of("A-1"), queue()) == ([1, 2], [3], [])


@pytest.mark.parametrize("command", [["test", "--auto"], ["calibrate", "--set-ids"]])
@pytest.mark.parametrize("seed, in_file", [(1, ["A-2", "A-1"]), (1, ["C-1", "C-2"]), (2, ["A-1", "A-2"])])
def test_a_file_whose_labels_are_other_boards_is_refused_before_anything_is_saved(labels_file, command, seed, in_file):
    auto(f"sim://?cmus=2&seed=1{BROKEN}", "--readings", labels_file("A-1", "A-2"))
    refused = cmutool(*command, "--json", "--port", f"sim://?cmus=2&seed={seed}", "--readings", labels_file(*in_file))
    assert (refused.status, "labels in the readings file" in refused.out) == (2, True)
    changes = [change for label in ("1:1", "1:2") for change in cmutool("history", label, "--json").json["changes"]]
    saves = {change["run"] for change in changes if not change["program"]}
    assert saves == {1}
    standings = [cmutool("history", label, "--json").json["standing"] for label in ("A-1", "A-2")]
    assert (standings, queue()) == (["failed", "passed"], ["A-1"])


def test_a_board_that_dies_before_its_chip_is_read_is_failed_by_its_label(labels_file):
    cmutool("calibrate", "--set-ids", "--port", board(1), "--readings", labels_file("A-1"))
    auto(board(1, "&fault=1:bypass-stuck"), "--readings", labels_file("A-1"))
    assert (cmutool("history", "A-1", "--json").json["standing"], runs_of("A-1")) == ("failed", [1, 2])


@pytest.mark.parametrize("seed", [1, 2])
def test_results_from_before_the_chips_were_read_are_not_given_to_another_string(seed):
    Technician("sim://?cmus=2&seed=1", {("4", None): ["q"]}).test()
    assert auto(f"sim://?cmus=2&seed={seed}&fault=2:vcc-low", "--resume").verdicts == ["pass", "2"]


def test_the_same_string_keeps_them():
    Technician("sim://?cmus=2&seed=1", {("4", None): ["q"]}).test()
    technician = Technician("sim://?cmus=2&seed=1")
    assert (technician.test("--resume").status, technician.asked_at("2")) == (0, [])


@pytest.mark.parametrize(
    "chips, answer, status, repeats_step_2",
    [(BLANK, "y", 0, False), (BLANK, "n", 0, True), (SHARED, "y", 0, False), (SHARED, "n", 2, False)],
)
def test_blank_or_shared_fingerprints_need_the_operators_word(tmp_path, chips, answer, status, repeats_step_2):
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(f"[[cmu]]\n{chips}\n" * 2)
    address = f"sim://?cmus=2&scenario={scenario.as_posix()}"
    first, second = Technician(address, {("7g", 2): ["q"]}).test().json["boards"]
    assert first["fingerprint"] == second["fingerprint"]
    technician = Answering(address, {"Are CMU 1-2 the same boards": answer})
    assert (technician.test("--resume").status, bool(technician.asked_at("2"))) == (status, repeats_step_2)


def test_a_chip_that_a_program_calibrates_under_two_ids_is_still_known():
    make("B-1", board(1, BROKEN))
    with connect(board(1, BROKEN), record=True) as string:
        for first in (1, 5):
            string.number(first)[0].calibrate(3450, force=True)
    assert (runs_of("B-1"), queue()) == ([1, 2, 3], ["B-1"])


def test_a_label_belongs_to_one_kind_of_board():
    make("7001", board(1, BROKEN))
    assert cmutool("test", "lithiumate-fixture", "--sim", "--auto", "--count", 1).status == 0
    assert cmutool("label", "2:1", "7001").status == 0
    assert (runs_of("1:1"), runs_of("2:1"), queue()) == ([1], [2], ["7001"])
    assert cmutool("test", "lithiumate-bare", "--sim", "--auto", "--count", 1).status == 0
    assert (cmutool("label", "3:1", "7001", "--force").status, runs_of("2:1")) == (0, [2, 3])


def test_a_silent_retest_of_the_failed_board_alone_asks_only_about_that_board():
    auto("sim://?cmus=2&fault=2:bypass-open")
    technician = Answering("sim://?cmus=2&fault=2:dead", {"not on the jig": "1"}).with_only(2)
    result = technician.test("--retest")
    assert (result.verdicts, result.json["state"], queue()) == (["pass", "4"], "finished", ["1:2"])
    assert [prompt for prompt in technician.prompts if "same board" in prompt] == [
        "Is CMU 2 the same board as before, in run 1?"
    ]
    assert any(line.startswith("Put sticker 4 on CMU 2") for line in technician.heard)


def put_in_spare(erased=False):
    """Swaps board 1 for a spare, whose factory data may be `erased`, and retries."""

    def swap(technician):
        spare = rig_for(board(2), "cmu").boards[0]
        spare.hardware.factory = replace(spare.hardware.factory, erased=erased)
        technician.rig.act("bridge", 1)
        technician.rig.boards[0] = spare
        technician.rig.act("unbridge", 1)
        return "r"

    return swap


def test_a_dead_board_without_a_label_keeps_its_failure_when_a_spare_takes_its_place():
    replies = {"repaired or replaced": "y", "still the board that failed": "n"}
    result = Answering(board(1, "&fault=1:dead"), replies, {("4", None): [None, None, put_in_spare()]}).test()
    assert (result.verdicts, result.json["boards"][0]["repairs"], queue()) == (["pass", "4"], [], ["1:1001"])


def test_a_spare_with_a_blank_chip_gets_its_own_label_and_not_the_failed_boards():
    replies = {"Label or": ["B-1", "S-1"], "repaired or replaced": "y", "still B-1": "n"}
    script = {("7g", 1): [None, None, put_in_spare(erased=True)]}
    result = Answering(board(1, BROKEN), replies, script).test("--labels")
    assert (result.verdicts, labels(result), queue()) == (["pass", "7g"], ["S-1", "B-1"], ["B-1"])


def test_a_simulated_string_that_is_too_short_for_the_run_is_an_error():
    assert "There is no board at position 2" in auto(board(1), "--count", 2).json["error"]


def test_a_failed_board_that_is_not_brought_to_the_retest_gets_no_repair():
    auto("sim://?cmus=2&fault=1:bypass-open&fault=2:bypass-open")
    result = Technician("sim://?cmus=2").with_only(2).test("--retest")
    repair_counts = [len(board["repairs"]) for board in result.json["boards"]]
    assert (result.verdicts, repair_counts, queue()) == (["7g", "pass"], [0, 1], ["1:1"])


def test_calibrate_says_that_a_board_still_waits_for_repair():
    auto(board(1, BROKEN))
    result = cmutool("calibrate", "--set-ids", "--voltage", 3.456, "--port", board(1, BROKEN))
    assert (result.status, "CMU 1 also has an uncleared failure in run 1: sticker 7g." in result.out) == (0, True)


@pytest.mark.parametrize("fault, is_suspect", [(BROKEN, True), ("", False)])
def test_a_calibration_outweighs_an_older_records_pass_but_not_its_failure(db, tmp_path, fault, is_suspect):
    jig = Jig("rev61", 1, IN_BURSTS + fault)
    jig.run("test", "--auto")
    shorten_fingerprints(db)
    for action in ("supply on", "boards on", "plug comms", "supply down"):
        jig.rig.act(action, None)
    assert jig.run("calibrate", "--voltage", 3.3).status == 0
    assert ("may be" in jig.run("scan").out) == is_suspect
    image = tmp_path / "monolith.bin"
    image.write_bytes(practice_image("monolith", "rev61"))
    assert ("may be 1:1" in jig.run("flash", image, "--yes").err) == is_suspect


def test_a_repair_that_a_calibration_reveals_is_dated_from_the_last_whole_test():
    auto(board(1))
    for fault in ("&fault=1:gain-error", ""):
        cmutool("calibrate", "--set-ids", "--force", "--voltage", 3.456, "--port", board(1, fault))
    assert "CHANGED since cmu run 1: it was repaired" in cmutool("history", "1:1").out
