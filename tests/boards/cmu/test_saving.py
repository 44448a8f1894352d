"""Flash gets only what was asked for, and a value counts as saved only when flash holds it."""

from dataclasses import replace

import pytest

from tests.boards.cmu.truth import FIRMWARES, Jig

CALIBRATE = "calibrate", "--voltage", "3.45", "--json"
NUMBERING = [("ids",), ("test", "--auto", "--only", "5")]


def ignore_saves(jig, place, count=1000):
    """The board answers as usual, but its next `count` saves leave flash as it was."""
    chip = jig.boards[place - 1].chip
    save, ignored = chip.save, iter(range(count))
    chip.save = lambda: save() if next(ignored, None) is None else None
    # The program looks up its commands when it starts.
    jig.rig.power_cycle()


def damage_first_reply(jig, true, misread):
    """Changes the number in the first reply that has it. The list that is returned is empty until then."""
    chip, damaged = jig.boards[0].chip, []
    say = chip.say

    def say_once_wrongly(text):
        if true in text and not damaged:
            damaged.append(text)
            text = text.replace(true, misread)
        say(text)

    chip.say = say_once_wrongly
    return damaged


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_ids_fails_when_an_id_does_not_reach_flash(firmware):
    jig = Jig(firmware, 2)
    ignore_saves(jig, 2)
    outcome = jig.run("ids")
    assert outcome.status != 0 and "CMU 2" in outcome.err
    assert "saved" not in outcome.out


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_step_5_fails_a_board_whose_id_does_not_reach_flash(firmware):
    jig = Jig(firmware, 2)
    ignore_saves(jig, 2)
    assert jig.run("test", "--auto", "--only", "5", "--json").verdicts == ["pass", "5"]


def test_calibrate_fails_a_board_with_no_reading_whose_id_does_not_reach_flash(tmp_path):
    jig = Jig(cmus=2)
    ignore_saves(jig, 2)
    (tmp_path / "readings.csv").write_text("id,voltage\n1,3.45")
    outcome = jig.run("calibrate", "--set-ids", "--readings", tmp_path / "readings.csv", "--json")
    assert [board["result"] for board in outcome.json["boards"]] == ["pass", "fail"]


@pytest.mark.parametrize("command", NUMBERING, ids=lambda command: command[0])
def test_a_save_that_did_not_run_is_tried_again(command):
    jig = Jig(cmus=2)
    ignore_saves(jig, 2, count=1)
    assert jig.run(*command).status == 0
    assert [board.flash.id for board in jig.boards] == [1, 2]


@pytest.mark.parametrize("bolt_word", [32511, 33024])
@pytest.mark.parametrize("command", [("ids", "--first", 5), (*CALIBRATE, "--force")], ids=lambda command: command[0])
def test_a_bolt_word_out_of_range_in_ram_is_never_saved(command, bolt_word):
    jig = Jig("rev64", ids=[1], bolt_word=[32800])
    jig.set_ram(1, bolt_word=bolt_word)
    assert jig.run(*command).status == 0
    (saved,) = jig.boards[0].saves
    assert saved.bolt_word == (32800 if command[0] == "ids" else saved.voltage_word)


@pytest.mark.parametrize("left_in_ram", ["50'cw", "900'rw", "3'aw"])
def test_ids_saves_no_value_of_the_battery_or_the_adc_that_was_only_in_ram(left_in_ram):
    jig = Jig("rev64", ids=[1])
    before = jig.boards[0].flash
    jig.type(f"{left_in_ram}\r")
    assert jig.run("ids", "--first", 5).status == 0
    assert set(jig.boards[0].saves) == {replace(before, id=5)}


def test_restore_refuses_a_bolt_word_out_of_range(tmp_path):
    backup = tmp_path / "backup.toml"
    assert Jig("rev64", ids=[1], bolt_word=[33024]).run("backup", backup).status == 0
    jig = Jig("rev64", ids=[1])
    before = jig.state()
    outcome = jig.run("restore", backup)
    assert (outcome.status, jig.state()) == (2, before)
    assert "33024" in outcome.err


def test_a_board_with_no_reading_keeps_its_saved_word_even_if_ram_has_one_in_range(tmp_path):
    jig = Jig(cmus=2)
    before = jig.boards[1].flash
    jig.set_ram(2, voltage_word=33000)
    (tmp_path / "readings.csv").write_text("id,voltage\n1,3.45")
    jig.run("calibrate", "--set-ids", "--readings", tmp_path / "readings.csv")
    assert set(jig.boards[1].saves) == {replace(before, id=2)}


@pytest.mark.parametrize("command", NUMBERING, ids=lambda command: command[0])
def test_numbering_on_a_noisy_line_saves_no_word_that_was_only_in_ram(command):
    jig = Jig(cmus=3, options="&flip=1/100")
    jig.set_ram(3, voltage_word=33000)
    assert jig.run(*command).status == 0
    assert {(saved.id, saved.voltage_word) for saved in jig.boards[2].saves} == {(3, 32768)}


def test_a_damaged_reply_cannot_get_an_offset_out_of_range_saved():
    jig = Jig(ids=[1], link_offset=[10])
    jig.set_ram(1, link_offset=90)
    # One flipped bit turns the reply 090 into 010, which is what flash holds.
    damaged = damage_first_reply(jig, b"090", b"010")
    assert jig.run(*CALIBRATE).verdicts == ["pass"]
    assert {saved.link_offset for saved in jig.boards[0].saves} == {10}
    assert damaged


def test_a_damaged_reply_cannot_get_a_word_just_past_its_limit_saved(tmp_path):
    twin = Jig(ids=[1])
    twin.run(*CALIBRATE)
    word = twin.boards[0].flash.voltage_word
    assert word < 32768, "a larger word is printed as a negative number"
    misread = word ^ 1
    low, high = (misread, 34036) if misread > word else (31500, misread)
    (tmp_path / "limits.toml").write_text(f"voltage_word = [{low}, {high}]")
    jig = Jig(ids=[1])
    damaged = damage_first_reply(jig, b"%d" % word, b"%d" % misread)
    assert jig.run(*CALIBRATE, "--limits", tmp_path / "limits.toml").status in (0, 1)
    assert [saved for saved in jig.boards[0].saves if not low <= saved.voltage_word <= high] == []
    assert damaged


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_the_guided_steps_leave_boards_that_share_an_id_alone(firmware):
    jig = Jig(firmware, ids=[1, 1])
    before = jig.state()
    outcome = jig.run("test", "--auto", "--only", "7c,7d,7k", "--count", 1, "--json")
    assert (outcome.verdicts, jig.state()) == (["untested"], before)


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize("ids", [None, [1, 2]], ids=["new", "numbered"])
@pytest.mark.parametrize("command", [("ids",), (*CALIBRATE, "--set-ids")], ids=lambda command: command[0])
def test_values_in_range_that_someone_left_in_ram_are_not_saved(firmware, ids, command):
    jig = Jig(firmware, 2, ids=ids)
    old = jig.boards[0].ram
    jig.set_ram(1, voltage_word=33000, temperature_offset=4, link_offset=old.link_offset - 3)
    assert jig.run(*command).status == 0
    kept = {(saved.temperature_offset, saved.link_offset) for saved in [*jig.boards[0].saves, jig.boards[0].flash]}
    assert kept == {(old.temperature_offset, old.link_offset)}
    assert 33000 not in [saved.voltage_word for saved in jig.boards[0].saves]


def test_step_7k_alone_does_not_pass_for_a_word_that_it_did_not_save():
    jig = Jig(ids=[1])
    jig.set_ram(1, voltage_word=32700)
    assert jig.run("test", "--auto", "--only", "7k", "--json").verdicts == ["untested"]


@pytest.mark.parametrize("command", [("test", "--auto", "--only", "7c,7d,7k"), (*CALIBRATE, "--temperature", 23)])
def test_every_calibration_records_the_errors_as_found_and_as_left(command):
    jig = Jig(ids=[1, 2, 3])
    found = jig.errors_with(2, jig.boards[1].ram)[0] + jig.true_readings()[1][0]
    values = {m["name"]: m["value"] for m in jig.run(*command, "--json").json["boards"][1]["measurements"]}
    assert values["voltage error before"] + values["pad voltage"] == pytest.approx(found, abs=1)
    assert {"voltage error", "temperature error", "temperature error before"} <= values.keys()


@pytest.mark.parametrize("program", ["monitor", "monolith"])
def test_a_string_in_service_is_backed_up_and_nothing_else_touches_it(tmp_path, program):
    jig = Jig("rev64" if program == "monolith" else "rev61", 3, f"&program={program}&first=17")
    before, backup = jig.state(), tmp_path / "pack.toml"
    boards = jig.run("backup", backup, "--json").json["boards"]
    assert [(b["id"], b["voltage_word"]) for b in boards] == [(b.flash.id, b.flash.voltage_word) for b in jig.boards]
    for command in [("ids",), CALIBRATE[:-1], (*CALIBRATE[:-1], "--set-ids", "--force"), ("restore", backup)]:
        outcome = jig.run(*command)
        assert outcome.status == 3 and "in service" in outcome.err
    assert jig.state() == before and not jig.rig.harm()


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_ids_that_would_run_out_are_refused_with_nothing_changed(firmware):
    jig = Jig(firmware, ids=[1, 2, 3])
    before = jig.state()
    outcome = jig.run("ids", "--first", 253)
    assert (outcome.status, jig.state()) == (2, before) and "--first 252 or less" in outcome.err
