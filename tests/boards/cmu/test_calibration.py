"""The one module that changes flash, judged by the emulator's true state."""

from dataclasses import replace

import pytest

from cmutool.boards.cmu.calibration.calibrator import Calibrator, OtherBoard
from cmutool.boards.cmu.calibration.ids import number_and_save
from cmutool.boards.cmu.calibration.origin import Origin
from cmutool.boards.cmu.calibration.pending import Pending
from cmutool.boards.cmu.calibration.saving import Saved, SharedId
from cmutool.boards.cmu.driver.errors import NoAnswer
from cmutool.boards.cmu.driver.numbering import give_ids
from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.protocol import REV64, Calibration, was_calibrated
from cmutool.common.errors import HardwareError
from tests.boards.cmu.test_saving import ignore_saves
from tests.boards.cmu.truth import FIRMWARES, Jig, calibrate
from tests.support import IN_BURSTS

FAMILIES = ["rev61", "rev64"]
WORD, OFFSET, LINK = "voltage_word", "temperature_offset", "link_offset"


def calibrator(jig, **arguments):
    return Calibrator(CmuString(jig.port), **arguments)


def save_each(work, ids):
    return [work.save(board) for board in ids]


def sent(jig):
    return b"".join(data for direction, data in jig.wire if direction == "sent").replace(b"\xff", b"")


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_good_trials_are_saved_with_the_errors_as_found(firmware):
    jig = Jig(firmware, ids=[1, 2])
    board, old = jig.boards[1], jig.boards[1].ram
    (millivolts, celsius), errors = jig.true_readings()[1], jig.errors_with(2, old)
    work = calibrator(jig)
    voltage = work.calibrate(2, WORD, millivolts)
    temperature = work.calibrate(2, OFFSET, celsius + 5)
    assert (voltage.board, voltage.field, voltage.target, voltage.old_value) == (2, WORD, millivolts, old.voltage_word)
    assert (voltage.found - millivolts, temperature.found - celsius) == pytest.approx(errors, abs=1)
    assert (voltage.reading, temperature.reading) == pytest.approx((millivolts, celsius + 5), abs=1)
    assert (voltage.problem, temperature.problem, board.saves) == ("", "", [])
    assert voltage.origin is temperature.origin is Origin.NEW_BOARD
    saved = work.save(2)
    assert (saved.wanted.id, saved.differences, saved.put_back) == (2, [], ())
    assert board.saves == [replace(old, **voltage.values, **temperature.values)]
    assert work.pending == {}
    work = calibrator(jig)
    assert work.calibrate(2, WORD, millivolts).origin is Origin.CALIBRATION
    assert work.calibrate(2, OFFSET, celsius).origin is Origin.CALIBRATION


@pytest.mark.parametrize("firmware", FAMILIES)
def test_the_error_as_found_is_that_of_flash_whatever_ram_and_earlier_trials_hold(firmware):
    jig = Jig(firmware, ids=[1])
    (millivolts, celsius), errors = jig.true_readings()[0], jig.errors_with(1, jig.boards[0].ram)
    jig.set_ram(1, voltage_word=435, temperature_offset=90)
    slips = calibrator(jig)
    slips.calibrate(1, WORD, millivolts + 15)
    slips.calibrate(1, OFFSET, celsius + 9)
    work = calibrator(jig, pending=slips.pending)
    found = work.calibrate(1, WORD, millivolts).found, work.calibrate(1, OFFSET, celsius).found
    assert (found[0] - millivolts, found[1] - celsius) == pytest.approx(errors, abs=1)


@pytest.mark.parametrize(
    ("fault", "field", "target", "words"),
    [
        ("gain-error", WORD, 3450, "CMU 1 would need the voltage word"),
        ("temp-sensor-dead", OFFSET, 100, "would need the temperature offset"),
        # The offset wraps into its range.
        ("temp-sensor-dead", OFFSET, 0, "does not read the temperature"),
    ],
)
def test_a_bad_trial_is_undone_to_the_pending_values(fault, field, target, words):
    jig = Jig(ids=[1], options=f"&fault={fault}")
    old, pending = jig.boards[0].ram, {WORD: 32700, OFFSET: 3}
    assert words in calibrator(jig, pending={1: Pending(pending)}).calibrate(1, field, target).problem
    assert (jig.boards[0].ram, jig.boards[0].saves) == (replace(old, **pending), [])


def test_a_trial_that_is_cut_short_is_undone():
    jig = Jig(ids=[1])
    before, work, first_time = jig.state(), calibrator(jig), iter([True])

    def interrupt(byte):
        if jig.boards[0].ram.voltage_word != 32768 and next(first_time, False):
            raise KeyboardInterrupt
        return [byte]

    jig.tamper(received=interrupt)
    with pytest.raises(KeyboardInterrupt):
        work.calibrate(1, WORD, 3400)
    assert jig.state() == before


@pytest.mark.parametrize(
    ("field", "target", "value", "reading", "words"),
    [
        (WORD, 3450, 31500, 3453, None),
        (WORD, 3450.4, 34036, 3448, None),
        (WORD, 3450, 31499, 3450, "CMU 7 would need the voltage word 31499, which is out of range."),
        (WORD, 3450, 32768, 3454, "CMU 7 does not read the voltage that it was calibrated to: 3454 mV."),
        (WORD, 3450.0004, 32768, 3447, None),
        (WORD, 3450.004, 32768, 3447, "does not read"),
        ("bolt_word", 3450, 32768, 3446, "does not read the voltage"),
        (OFFSET, 23, -40, 24, None),
        (OFFSET, 23, 41, 23, "out of range"),
        (OFFSET, 23, 0, 21, "does not read the temperature that it was calibrated to: 21 °C."),
        (LINK, 0, 40, 500, None),
        (LINK, 0, 41, 0, "out of range"),
        (LINK, 0, -128, 9999, "out of range"),
    ],
)
def test_a_trial_is_judged_by_its_value_and_by_the_reading_after_it(field, target, value, reading, words):
    problem = calibrator(Jig(cmus=1)).problem_with(7, field, target, value, reading)
    assert words in problem if words else problem == ""


def test_rev64_has_a_link_and_a_bolt_to_calibrate():
    jig = Jig("rev64", ids=[1], link_offset=[-9])
    work = calibrator(jig)
    link, bolt = work.calibrate(1, LINK), work.calibrate(1, "bolt_word", 3440)
    assert (link.problem, link.target, link.values) == ("", 0, {LINK: jig.boards[0].ram.link_offset})
    assert link.found > link.reading
    assert (bolt.values, bolt.reading) == ({"bolt_word": jig.boards[0].ram.bolt_word}, pytest.approx(3440, abs=1))


def test_rev64_is_read_before_each_calibration_and_its_first_reading_after_is_ignored():
    jig = Jig("rev64", ids=[1])
    calibrator(jig).calibrate(1, WORD, 3450)
    assert b"v3450'vcvv'vr\r" in sent(jig)


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize("ids", [[1, 1], [1, 2, 1, 4], [3, 5, 5]], ids=str)
def test_boards_that_share_an_id_are_counted_and_never_changed(firmware, ids):
    jig = Jig(firmware, ids=ids)
    before, work, shared = jig.state(), calibrator(jig), max(ids, key=ids.count)
    found = work.string.survey_ids()
    assert (found.count, found.numbered, work.string.line.errors) == (len(ids), False, 0)
    assert work.string.last_id == ids[-1]
    for change in (
        lambda: work.calibrate(shared, WORD, 3450),
        lambda: work.save(shared, {WORD: 32700}),
        lambda: work.undo(shared),
    ):
        with pytest.raises(SharedId, match=f"the ID {shared},") as refusal:
            change()
        assert refusal.value.hint == "Number the string first. Nothing was changed."
    assert jig.state() == before


def test_a_board_that_is_missing_is_not_taken_for_a_shared_id():
    with pytest.raises(NoAnswer):
        calibrator(Jig(ids=[1, 2])).stored(3)


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_reading_a_board_as_found_switches_outputs_off_and_changes_no_value(firmware):
    jig = Jig(firmware, ids=[1, 2])
    jig.type("1y\r")
    jig.set_ram(2, voltage_word=435, temperature_offset=90)
    before = jig.state()
    found = calibrator(jig).as_found(2)
    assert (jig.outputs_on(), jig.state()) == ([], before)
    errors = found.voltage_mv - jig.true_readings()[1][0], found.temperature_c - jig.true_readings()[1][1]
    assert errors == pytest.approx(jig.errors_with(2, jig.boards[1].flash), abs=1)


def test_a_bypass_that_was_left_on_spoils_no_batch(tmp_path):
    jig = Jig(ids=[1, 2, 3])
    (tmp_path / "true.csv").write_text(jig.readings_table())
    jig.type("2s1y\r")
    assert jig.outputs_on() == [2]
    outcome = jig.run("calibrate", "--readings", tmp_path / "true.csv", "--json")
    assert (outcome.status, jig.wrongs(outcome)) == (0, [])


def test_pending_values_are_not_saved_to_another_chip():
    first, other = Jig(ids=[1]), Jig(ids=[1], options="&seed=9")
    work = calibrator(first)
    work.calibrate(1, WORD, 3451)
    with pytest.raises(OtherBoard):
        calibrator(other, pending=work.pending).save(1)
    assert (other.boards[0].saves, work.pending) == ([], {})


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_a_save_takes_nothing_from_ram(firmware):
    jig = Jig(firmware, ids=[1], voltage_word=[32600])
    old, work = jig.boards[0].flash, calibrator(jig)
    junk = {WORD: 32700, OFFSET: 4, LINK: 7}
    junk |= {"bolt_word": 32900} if firmware == "rev64" else {"clock_word": old.clock_word + 2}
    jig.set_ram(1, **junk)
    saved = work.save(1, {LINK: 5})
    assert jig.boards[0].saves == [replace(old, link_offset=5)]
    assert (set(saved.put_back), saved.differences) == (set(junk) - {LINK}, [])


def test_a_gap_in_the_power_loses_nothing_that_was_asked_for():
    jig = Jig(ids=[1, 2])
    work = calibrator(jig)
    trial = work.calibrate(2, WORD, 3451)
    jig.rig.power_cycle()
    assert work.save(2).differences == []
    assert jig.boards[1].flash.voltage_word == trial.value != 32768


def test_a_value_out_of_range_is_neither_saved_nor_called_saved():
    jig = Jig(ids=[1])
    old = jig.boards[0].flash
    saved = calibrator(jig).save(1, {WORD: 435, OFFSET: 4, "clock_word": old.clock_word + 9})
    assert jig.boards[0].saves == [replace(old, temperature_offset=4)]
    assert saved.differences[0] == "voltage word is 32768, not 435" and "clock word" in saved.differences[1]


def test_differences_name_the_id_and_blank_flash():
    wanted = Calibration(2, 32768, 0, 0)
    assert Saved(wanted, wanted, replace(wanted, id=255, clock_word=1)).differences == ["ID is 255, not 2"]
    assert Saved(wanted, wanted, None).differences == ["the flash is blank"]


@pytest.mark.parametrize(("ignored", "kept"), [(1, True), (2, False)])
def test_a_save_that_does_not_run_gets_another_try(ignored, kept):
    jig = Jig(ids=[1])
    ignore_saves(jig, 1, count=ignored)
    work = calibrator(jig)
    assert (not work.save(1, {WORD: 32700}).differences, len(jig.boards[0].saves)) == (kept, kept)
    assert work.stored(1).flash.voltage_word == jig.boards[0].flash.voltage_word


def test_undo_gives_ram_the_saved_values_and_names_those_that_differed():
    jig = Jig("rev64", ids=[1, 2])
    before = jig.state()
    jig.set_ram(1, voltage_word=435, link_offset=50)
    assert (calibrator(jig).undo(1), jig.state()) == ([WORD, LINK], before)


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize("old", [{}, {"ids": [3, 2, 1], WORD: [32600, 32768, 32700], LINK: [0, 0, 4]}], ids=len)
def test_numbering_saves_the_ids_and_what_was_asked_for_alone(firmware, old):
    jig = Jig(firmware, **old)
    before = [board.ram for board in jig.boards]
    jig.set_ram(2, voltage_word=33900, temperature_offset=7, link_offset=8)
    work = calibrator(jig, pending={6: Pending({OFFSET: 5})})
    saves = save_each(work, give_ids(work.string, 4))
    wanted = [replace(before[0], id=4), replace(before[1], id=5), replace(before[2], id=6, temperature_offset=5)]
    assert [board.saves for board in jig.boards] == [[values] for values in wanted]
    assert [(saved.flash.id, saved.differences) for saved in saves] == [(n, []) for n in (4, 5, 6)]
    assert (saves[0].put_back, saves[2].put_back, saves[2].flash.temperature_offset) == ((), (), 5)
    assert WORD in saves[1].put_back or not old


def test_ids_are_saved_with_values_that_are_read_back_and_in_range():
    jig = Jig(ids=[1, 2, 3], options="&fault=1:flash-forgets")
    work = calibrator(jig)
    work.string.number(1)
    jig.set_ram(3, voltage_word=33000)
    work.pending.update({1: Pending({LINK: 5}), 2: Pending({LINK: 90}), 3: Pending({WORD: 32700})})
    saves = save_each(work, [1, 2, 3])
    assert [saved.differences for saved in saves] == [["link offset is 0, not 5"], ["link offset is 0, not 90"], []]
    assert (jig.boards[1].flash.link_offset, saves[2].put_back) == (0, ())


def test_numbering_fails_when_an_id_does_not_reach_flash():
    jig = Jig("early", 2)
    ignore_saves(jig, 2)
    with pytest.raises(HardwareError, match="CMU 2 did not keep its ID in flash") as failure:
        number_and_save(CmuString(jig.port))
    assert failure.value.hint == "Try again; if it fails, replace it."


@pytest.mark.parametrize("firmware", FAMILIES)
@pytest.mark.parametrize(("ids", "saves"), [([1, 2, 3], 0), ([2, 1, 3], 1), ([4, 5, 6], 1)], ids=str)
def test_ids_saves_only_a_string_whose_flash_needs_it(firmware, ids, saves):
    jig = Jig(firmware, ids=ids)
    assert list(number_and_save(CmuString(jig.port))) == [1, 2, 3]
    assert [(board.flash.id, len(board.saves)) for board in jig.boards] == [(n, saves) for n in (1, 2, 3)]


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_a_new_word_leaves_a_calibrated_temperature_right(firmware):
    jig = Jig(firmware, ids=[1])
    assert jig.run("calibrate", "--voltage", "3.45", "--temperature", "23").status == 0
    jig.boards[0].hardware.divider *= 1.002 if firmware == "rev64" else 1.027
    assert jig.run("calibrate", "--voltage", "3.45", "--force").status == 0
    assert jig.boards[0].ram == jig.boards[0].flash
    assert CmuString(jig.port).board(1).temperature() == pytest.approx(23, abs=1)


@pytest.mark.parametrize(
    ("word", "offset", "moves"),
    [
        (32700, 0, True),
        (32768, -4, True),
        pytest.param(32768, 0, False, id="never calibrated"),
        pytest.param(435, 3, False, id="a bad word"),
        pytest.param(32700, 90, False, id="a bad offset"),
    ],
)
def test_only_a_sound_calibration_has_its_temperature_kept(word, offset, moves):
    jig = Jig(ids=[1], voltage_word=[word], temperature_offset=[offset])
    assert (OFFSET in calibrator(jig).calibrate(1, WORD, 3540).values) == moves


def real_chips(tmp_path, *factories):
    (tmp_path / "chips.toml").write_text("".join(f"[[cmu]]\nfactory = {factory}\n" for factory in factories))
    return Jig("rev64", len(factories), f"&scenario={tmp_path / 'chips.toml'}")


@pytest.mark.parametrize("offset", [-5, -2, 2, 5])
def test_a_rev64_chip_with_a_factory_offset_passes_with_both_voltages_right(tmp_path, offset):
    jig = real_chips(tmp_path, f"{{offset = {offset}, reference = 0x7F93}}")
    assert not was_calibrated(jig.boards[0].flash, REV64)
    assert jig.run("test", "--auto", "--json").verdicts == ["pass"]
    assert jig.boards[0].flash.bolt_word == jig.boards[0].flash.voltage_word
    jig = real_chips(tmp_path, f"{{offset = {offset}}}")
    outcome = calibrate(jig, tmp_path)
    assert (outcome.status, jig.wrongs(outcome)) == (0, [])


def test_a_bolt_that_was_calibrated_by_itself_keeps_its_own_word():
    work = calibrator(Jig("rev64", ids=[1]))
    bolt = work.calibrate(1, "bolt_word", 3440)
    work.calibrate(1, WORD, 3451)
    assert work.save(1).flash.bolt_word == bolt.value


def test_a_fingerprint_differs_from_chip_to_chip_and_blank_data_gives_none(tmp_path):
    jig = real_chips(tmp_path, "{reference = 0x7F93}", "{reference = 0x7F94}", '"blank"')
    outcome = jig.run("calibrate", "--set-ids", "--voltage", "3.458", "--json")
    prints = [board["fingerprint"] for board in outcome.json["boards"]]
    assert (outcome.status, prints[0].split("-")[2], prints[1].split("-")[2], prints[2]) == (0, "7F93", "7F94", None)
    string = CmuString(jig.port)
    assert [string.board(n).readings(with_fingerprint=True).fingerprint for n in (1, 2, 3)] == prints
    assert [
        board["fingerprint"] for board in jig.run("calibrate", "--voltage", "3.458", "--json").json["boards"]
    ] == prints


@pytest.mark.parametrize("firmware", FAMILIES)
def test_fingerprints_are_right_on_a_noisy_line(firmware):
    def fingerprints(options):
        outcome = Jig(firmware, 4, options).run("calibrate", "--set-ids", "--voltage", "3.458", "--json")
        return [board["fingerprint"] for board in outcome.json["boards"]]

    on_a_noisy_line = fingerprints(f"&flip=1/100{IN_BURSTS}")
    assert on_a_noisy_line == fingerprints("") and all(on_a_noisy_line)


def test_a_link_that_cannot_be_zeroed_keeps_the_chips_own_offset():
    jig = Jig("rev64", ids=[1, 2, 3], link_offset=[-9, 3, 4])
    jig.boards[1].hardware.link_error_mv, jig.boards[2].hardware.link_error_mv = 20, 200
    work = calibrator(jig)
    trials = [work.calibrate(board, LINK) for board in (1, 2, 3)]
    save_each(work, [1, 2, 3])
    assert [bool(trial.problem) for trial in trials] == [False, True, True]
    assert [board.flash.link_offset for board in jig.boards] == [trials[0].value, 3, 4]


def test_a_calibrated_board_with_a_new_boards_offset_is_not_called_never_calibrated():
    assert calibrator(Jig(ids=[1], voltage_word=[32700])).calibrate(1, OFFSET, 23).origin is Origin.UNKNOWN


def test_an_id_that_was_only_in_ram_is_saved_and_not_put_back():
    jig = Jig(cmus=1)
    jig.set_ram(1, id=7)
    saved = calibrator(jig).save(7)
    assert (saved.put_back, saved.differences, jig.boards[0].flash.id) == ((), [], 7)


def test_values_that_go_with_an_id_are_saved_on_the_second_try_too():
    jig = Jig(cmus=1)
    ignore_saves(jig, 1, count=1)
    work = calibrator(jig, pending={1: Pending({LINK: 5})})
    assert save_each(work, give_ids(work.string, 1))[0].differences == []
    assert jig.boards[0].flash.link_offset == 5


def test_a_saved_clock_word_with_which_the_board_could_not_talk_is_never_put_back():
    jig = Jig(ids=[1])
    chip, working = jig.boards[0].chip, jig.boards[0].ram.clock_word
    chip.shipped = replace(chip.shipped, clock_word=0xFFFF)
    assert (calibrator(jig).save(1).differences, jig.boards[0].flash.clock_word) == ([], working)


def test_rev64_is_not_blamed_for_the_clock_word_that_it_saves_by_itself():
    jig = Jig("rev64", ids=[1])
    ignore_saves(jig, 1, count=1)
    jig.set_ram(1, clock_word=jig.boards[0].ram.clock_word + 1)
    assert calibrator(jig).save(1, {WORD: 32700}).differences == []


def test_a_temperature_that_flickers_between_two_degrees_fails_no_good_board():
    jig = Jig(ids=[1])
    work, hardware = calibrator(jig), jig.boards[0].hardware
    whole_degree = jig.errors_with(1, jig.boards[0].ram)[1] + round(hardware.temperature)
    while jig.errors_with(1, jig.boards[0].ram)[1] + round(hardware.temperature) == whole_degree:
        hardware.temperature += 0.01
    assert len({work.string.board(1).temperature() for _ in range(20)}) == 2
    assert {work.calibrate(1, OFFSET, 25.9).problem for _ in range(20)} == {""}


@pytest.mark.parametrize("pending", [{}, {OFFSET: 0}], ids=["never calibrated", "calibrated to an offset of 0"])
def test_a_temperature_calibration_that_awaits_its_save_is_kept_too(pending):
    jig = Jig(ids=[1])
    jig.boards[0].hardware.temperature = 90
    work = calibrator(jig, pending={1: Pending(pending)})
    before = work.string.board(1).temperature()
    trial = work.calibrate(1, WORD, 3570)
    assert (OFFSET in trial.values, abs(work.string.board(1).temperature() - before) <= 1) == (bool(pending),) * 2
