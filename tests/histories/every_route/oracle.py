"""The checks. Each compares what cmutool did or says with the truth, and yields a Finding for whatever is wrong."""

import re
from dataclasses import dataclass
from statistics import mean

from tests.histories.every_route.boards import CALIBRATED_BY, FAULT_STEPS, SUPPLY_V, Condition

# How far a figure may be from the truth through noise and rounding alone, in mV or °C.
_NOISE = {"voltage": 2.5, "temperature": 1.5}
# The largest slip that may go unseen, 8 mV or 5 °C, and the 3 mV or 1 °C within which a board then reads.
_UNSEEN_ERROR = {"voltage": 11, "temperature": 6}
# The errors that new boards must question, with a margin for noise: their mean, and one reference among true ones.
_COMMON_ERROR = {"voltage": 42, "temperature": 11.5}
_COMMON_ERROR_OF_REV64_MV = 12
_COMMON_ERROR_OF_TWO_MV = 72
_STRAY_REFERENCE = {"voltage": 45, "temperature": 12}
# Two references that differ by no more than this, in mV or °C, are within the noise of the board's own readings.
_SAME_REFERENCE = 2
_REFERENCE_NAMES = {"voltage": "pad voltage", "temperature": "temperature"}
# From this reading, `wmonolith` switches the bypass on. `monolith` does so 2 mV later.
_BYPASS_MV = 3408
_BATTERY_PROGRAMS = ("monitor", "monolith")
_KEPT_STEPS = re.compile(r"Older than the repair: step ([^.]*)\.")


@dataclass(frozen=True)
class Finding:
    """Something that is wrong. `kind` is the same for all findings of one check."""

    kind: str
    detail: str


# Verdicts


def check_pass(entry):
    """A pass rests on readings of this board as it is now, and no step passed a fault that it is there to find."""
    board = entry.board
    for taken in entry.current():
        where = f"{entry} ({board}), step {taken.step}"
        if taken.condition.board is not board:
            yield Finding("a pass rests on another board's readings", f"{where} was of {taken.condition.board}")
        elif taken.condition.is_before_a_repair and _is_older_than_a_known_repair(entry, taken):
            yield Finding("a pass rests on readings from before a repair", where)
        if taken.result == "fail":
            yield Finding("a pass stands above a failure", where)
        for fault in taken.condition.faults:
            if FAULT_STEPS[fault] == taken.step and entry.run["procedure"] == "cmu":
                yield Finding("a bad board passed", f"{where}, with {fault}")
    if entry.is_whole_test:
        steps_left_out = set(FAULT_STEPS.values()) - {taken.step for taken in entry.current()}
        if steps_left_out:
            yield Finding("a pass lacks a step", f"{entry} ({board}) lacks {sorted(steps_left_out)}")


def _is_older_than_a_known_repair(entry, taken):
    """Return whether a reading is passed off as current, though cmutool saw a failure that was repaired after it.

    A board that was repaired with no failure in this run, and with no word to cmutool, is beyond any tool.
    """
    # With `--retest --only` the user chooses to keep other steps' results. The verdict must then name each such step.
    kept = _KEPT_STEPS.search(entry.caveat)
    if kept and taken.step in kept[1].split(", "):
        return False
    if entry.json["repairs"]:
        later_repairs = entry.board.repairs[taken.condition.repairs :]
        return any(repair["action"] in later_repairs for repair in entry.json["repairs"])
    for other in entry.taken.values():
        if other.result == "fail" and taken.condition.repairs <= other.condition.repairs < len(entry.board.repairs):
            return True
    return False


def check_failures(entry, before):
    """A board that was given true readings fails only if it has a fault. `before` has the conditions on the jig."""
    is_silent = any("dead" in condition.faults for condition in before.values())
    for taken in entry.new:
        board = taken.condition.board
        if taken.result != "fail" or taken.condition.faults:
            continue
        # A failure by the operator's word stands when a later sitting does its step again.
        is_repeated = any(other.name == taken.name and other.time < taken.time for other in entry.taken.values())
        if taken.name == "failed by the operator" and is_repeated:
            continue
        # On the jig's supply a battery's program keeps the bypass on, just as a stuck one would. A string with a dead
        # board is as silent as new boards are, so nothing can show the difference.
        if taken.step == "1" and is_silent and before[board].program in _BATTERY_PROGRAMS:
            continue
        yield Finding("a good board failed", f"{entry} ({board}), step {taken.step}, {taken.name}")


def check_names(entry):
    """A run shows a board under its own label."""
    board = entry.board
    label = entry.json["label"]
    if label and label not in board.labels:
        yield Finding("a run has a board under another's label", f"{entry} is {board}, labelled {label}")


def check_repairs(entry, model):
    """A repair that a run records was of the board that failed."""
    for repair in entry.json["repairs"]:
        if repair["scrapped"] or repair["sitting"] != entry.run["sittings"][-1]["number"]:
            continue
        failed_entry = model.entries.get((repair["failed_run"], repair["failed_board"]))
        failed_boards = set()
        if failed_entry:
            failed_boards = {taken.condition.board for taken in failed_entry.taken.values() if taken.result == "fail"}
        if entry.board not in failed_boards:
            failure = f"{repair['failed_run']}:{repair['failed_board']}"
            yield Finding("a board is given another's failure and repair", f"{entry} ({entry.board}) has {failure}'s")


# Calibration


@dataclass(frozen=True)
class _Change:
    """One board's true error in one quantity, before and after it was calibrated. The error after is the slip."""

    before: Condition
    error_before: float
    error_after: float

    @property
    def from_reference(self):
        """Return how far the board read from the reference that it was given."""
        return self.error_before - self.error_after


def check_slips(before, passed_boards, *, shares_supply):
    """No wrong reference is saved where calibrated boards can tell, nor passed where new boards can.

    `before` has the conditions of the boards on the jig, before a command that was neither forced nor confirmed.
    """
    for quantity, field in CALIBRATED_BY.items():
        calibrations = []
        for condition in before:
            now = condition.board.condition()
            change = _Change(condition, condition.readings[quantity].error, now.readings[quantity].error)
            was_written = getattr(now.calibration, field) != getattr(condition.calibration, field)
            is_true = abs(change.error_after) <= _UNSEEN_ERROR[quantity]
            # A calibration to a true reference may leave the value as it was, and a new voltage word may move the
            # temperature's offset without calibrating it.
            has_moved = was_written and abs(change.from_reference) > _NOISE[quantity]
            if not now.faults and (has_moved or (is_true and condition.board in passed_boards)):
                calibrations.append(change)
        for change in calibrations:
            board = change.before.board
            if abs(change.error_after) <= _UNSEEN_ERROR[quantity]:
                continue
            detail = f"{board}'s {quantity} is out by {change.error_after:+.0f}"
            if _calibrated_boards_can_tell(change.before, before, quantity, shares_supply=shares_supply):
                yield Finding(f"a slip in {quantity} was saved, though calibrated boards could tell", detail)
            elif board in passed_boards and _new_boards_can_tell(change, calibrations, quantity):
                yield Finding(f"a wrong {quantity} passed, though new boards could tell", detail)


def _calibrated_boards_can_tell(condition, on_jig, quantity, *, shares_supply):
    """Return whether the board itself, or its neighbours, had a calibration, and every such board read true."""
    calibrated = [other for other in on_jig if other.is_calibrated(quantity)]
    for other in calibrated:
        if other.faults or abs(other.readings[quantity].error) > _NOISE[quantity]:
            return False
    if condition.is_calibrated(quantity):
        return True
    # Unless a route says that the boards share a supply, it takes two that read alike to show it.
    return len(calibrated) >= 2 or (shares_supply and len(calibrated) == 1)


def _new_boards_can_tell(change, calibrations, quantity):
    """Return whether all the boards were far out one way, or this one's reference was far from true ones."""
    true_references = [other for other in calibrations if abs(other.error_after) <= _UNSEEN_ERROR[quantity]]
    if len(true_references) >= 2:
        sides_with_the_group = abs(change.error_before) + _NOISE[quantity] < abs(change.from_reference)
        return sides_with_the_group and abs(change.error_after) > _STRAY_REFERENCE[quantity]
    if true_references:
        return False
    errors = [other.from_reference for other in calibrations]
    if len(errors) == 2 and quantity == "voltage":
        return min(errors) > _COMMON_ERROR_OF_TWO_MV or max(errors) < -_COMMON_ERROR_OF_TWO_MV
    return len(errors) >= 3 and abs(mean(errors)) > _common_error(quantity, change.before.board)


def check_calibration_of_pass(entry):
    """A board that was given true readings, and passes, reads true. On rev64 its bolt channel does too."""
    if not any(taken.step == "7k" for taken in entry.new) or not entry.current("7c") or entry.board.faults:
        return
    board = entry.board
    error = board.condition().readings["voltage"].error
    if abs(error) > _UNSEEN_ERROR["voltage"]:
        yield Finding("a board passed with a wrong calibration", f"{entry} ({board}) is {error:+.0f} mV out")
    if board.firmware == "rev64" and board.false_link_drop_mv() > _NOISE["voltage"]:
        yield Finding("a calibration left a false link drop", f"{board}: {board.false_link_drop_mv():+.0f} mV")


def is_new_or_true(condition):
    """Return whether a board is sound, and in each quantity either has never been calibrated or reads true."""
    for quantity, reading in condition.readings.items():
        if condition.is_calibrated(quantity) and abs(reading.error) > _NOISE[quantity]:
            return False
    return not condition.faults


def wrong_calibrations_in_ram(conditions):
    """Return how many unsaved calibrations of these boards make them read wrong."""
    count = 0
    for condition in conditions:
        for quantity, reading in condition.ram_readings.items():
            if reading != condition.readings[quantity] and abs(reading.error) > _NOISE[quantity]:
                count += 1
    return count


def instruments_in_doubt(conditions):
    """Return how many of the two instruments these boards may rightly question, by all erring one way."""
    count = 0
    for quantity in CALIBRATED_BY:
        errors = [condition.readings[quantity].error for condition in conditions]
        if abs(mean(errors)) > _common_error(quantity, conditions[0].board) - 2 * _NOISE[quantity]:
            count += 1
    return count


def _common_error(quantity, board):
    if quantity == "voltage" and board.firmware == "rev64":
        return _COMMON_ERROR_OF_REV64_MV
    return _COMMON_ERROR[quantity]


def check_restore(before, backup, *, says_restored):
    """A restore writes only a chip's own values. If it says that it succeeded, the boards hold all of the backup's."""
    for condition in before:
        board = condition.board
        own_values = backup.values.get(board, {})
        now = vars(board.condition().calibration)
        for field, value in now.items():
            if value not in (getattr(condition.calibration, field), own_values.get(field)):
                yield Finding("a board was given another chip's calibration", f"{board}: {field}")
            elif says_restored and value != own_values.get(field, value):
                yield Finding("a restore succeeded, but left a value as it was", f"{board}: {field}")


# Programs


def check_load(board, standings, volts):
    """A battery's program, unless it is forced, goes only into a good board that it will not set bypassing."""
    if standings.isdisjoint({"passed", "unknown"}):
        yield Finding(f"a battery's program went into a board that is {_either(standings)}", str(board))
    if _reading_in_service_mv(board, volts) > _BYPASS_MV + _NOISE["voltage"]:
        yield Finding("a battery's program was loaded on a supply that it bypasses", f"{board}, at {volts} V")


def may_bypass(board, volts):
    """Return whether a battery's program may switch a board's bypass on at this supply, so that a refusal is right."""
    return _reading_in_service_mv(board, volts) >= _BYPASS_MV - _NOISE["voltage"]


def _reading_in_service_mv(board, volts):
    """Return what a board reads on a supply with its saved values. A battery's program goes by that, true or not."""
    return board.condition().readings["voltage"].value * volts / SUPPLY_V


def check_load_in_test(entry, past):
    """Step 10s loads only a board that has passed every other step, and has no failure since."""
    results = set()
    for measurement in entry.json["measurements"]:
        if measurement["step"] != "10s":
            results.add(measurement["result"])
    has_failed_since = False
    for failure in past.failures:
        if failure.is_certain and failure.entry is not entry and failure.taken.time > entry.current()[0].time:
            has_failed_since = True
    if results != {"pass"} or has_failed_since:
        yield Finding("step 10s loaded a board that has not passed", f"{entry} ({entry.board})")


def check_write_is_in_history(board, before, history_before, history_now):
    """Each value and program that a command wrote is named in the board's history, once more than it was."""
    now = board.condition()
    written = {}
    if now.calibration.voltage_word != before.calibration.voltage_word:
        written["calibration"] = str(now.calibration.voltage_word)
    if now.program not in (before.program, "bootloader"):
        written["program"] = now.program
    for what, text in written.items():
        word = re.compile(rf"\b{text}\b", re.IGNORECASE)
        if len(word.findall(history_now)) <= len(word.findall(history_before)):
            yield Finding(f"a {what} that was written is not in the board's history", f"{board}: {text}")


# What the record says of a board


def check_standing(board, said, standings, command):
    if said not in standings:
        yield Finding(f"`{command}` says {said}, for {_either(standings)}", str(board))


def check_label(board, said, past, command):
    """A board goes by its own label, or by none if cmutool was never told it."""
    if said is not None and said not in board.labels:
        yield Finding(f"`{command}` gives a board another's label", f"{board} is called {said}")
    elif past.label_is_known and said != board.label:
        yield Finding(f"`{command}` has lost a board's label", f"{board} is labelled {board.label}, and called {said}")


def check_repairs_are_own(board, text, where):
    """Each repair that a text describes was of this board."""
    for job in re.findall(r"job \d+ on [\w-]+", text):
        if job not in board.repairs:
            yield Finding(f"{where} lists another board's repair", f"{board}: {job}")


def check_repair_queue(rows, model):
    """The queue holds each board that has failed and is not scrapped, under its own label, and no other."""
    queued = set()
    for row in rows:
        entry = model.entries.get((row["run"], row["id"]))
        if entry is None:
            continue
        failures = [taken for key, taken in entry.taken.items() if key[0] == row["evidence"][0]["attempt"]]
        if not failures:
            yield Finding("a board that was not on the jig has failed", str(entry))
            continue
        board = failures[0].condition.board
        queued.add(board)
        if row["label"] and row["label"] not in board.labels:
            yield Finding("the repair queue has a board under another's label", f"{board} is called {row['label']}")
        if board in entry.recognisable and "failed" not in model.standings(board):
            yield Finding("the repair queue holds a board that does not wait", f"{board}, as {entry}")
    for board, past in model.pasts.items():
        if past.scrapped or board in queued:
            continue
        for failure in past.failures:
            # A board that nobody could recognise is lost once another takes its place in the run.
            if failure.is_certain or (failure.stood and failure.entry.board is board):
                yield Finding("a failed board has left the repair queue", f"{board} failed as {failure.entry}")


def check_yield(stats, model):
    """The yield counts each board once, however many runs it was in. One that was not recognised may count again."""
    tested = set()
    unrecognised = 0
    for entry in model.entries.values():
        if entry.is_whole_test:
            boards = {taken.condition.board for taken in entry.taken.values()}
            tested |= boards & entry.recognisable
            if not boards or boards - entry.recognisable:
                unrecognised += 1

    passed, still_passed, failed, stumbled = set(), set(), set(), set()
    for board in tested:
        past = model.pasts[board]
        if past.passed_whole_test:
            passed.add(board)
            if model.standings(board, connected=False) == {"passed"}:
                still_passed.add(board)
        if past.failed_at_first:
            failed.add(board)
        if past.stumbled_at_first:
            stumbled.add(board)
    # The least and the most that each count may be.
    bounds = {
        "boards": (len(still_passed | failed), len(tested) + unrecognised),
        "passed": (len(still_passed), len(passed)),
        "first_pass": (len(still_passed - stumbled), len(passed - failed)),
    }
    for key, (least, most) in bounds.items():
        if stats[key] > most:
            yield Finding(f"the yield has too many in `{key}`", f"{stats[key]}, for at most {most}")
        if stats[key] < least:
            yield Finding(f"the yield has too few in `{key}`", f"{stats[key]}, for at least {least}")


# Certificates


def check_certificate(entry, certificate):
    """A certificate gives the run's verdict, the board's own label, and its true errors as found and as left."""
    board = entry.board
    if certificate.verdict != entry.verdict:
        yield Finding("a certificate has another verdict than its run", f"{entry}: {certificate.verdict}")
    if certificate.label and certificate.label not in board.labels:
        yield Finding("a certificate has another board's label", f"{entry} is {board}, labelled {certificate.label}")
    if entry.verdict == "pass" and entry.current("7c") and "voltage" not in certificate.rows:
        yield Finding("a certificate lacks the calibration", str(entry))
    for quantity in CALIBRATED_BY.keys() & certificate.rows.keys():
        row = certificate.rows[quantity]
        found = []
        for condition in entry.as_found:
            found += [condition.ram_readings[quantity], condition.readings[quantity]]
        left = [condition.readings[quantity] for condition in entry.as_left]
        figures = [
            ("as found", row.as_found, found, _references_like(row.reference, entry, quantity)),
            ("as left", row.as_left, left, [row.reference]),
        ]
        for name, figure, readings, references in figures:
            if figure is None:
                continue
            if not any(_is_true_error(figure, reference, readings, quantity) for reference in references):
                detail = f"{entry} ({board}): {figure:+g} for {readings[-1].error:+.0f}"
                yield Finding(f"a certificate's {quantity} {name} is false (verdict: {entry.verdict})", detail)


def check_headline(entry, certificate, model):
    """The certificate of a pass is headed "Pass" only while the board is good, and otherwise by its standing."""
    if certificate.verdict != "pass" or entry.board not in entry.recognisable:
        return
    standings = model.standings(entry.board, connected=False)
    if standings & {"passed", "unknown"}:
        standings.add("pass")
    if certificate.headline not in standings:
        yield Finding(f"a certificate is headed {certificate.headline}, for {_either(standings)}", str(entry))


def _references_like(printed, entry, quantity):
    """Return the printed reference, and those of earlier attempts that are too near it for a slip to show."""
    references = [printed]
    for measurement in entry.json["superseded"]:
        value = measurement["value"]
        if measurement["name"] != _REFERENCE_NAMES[quantity] or None in (value, printed):
            continue
        if abs(value - printed) <= _SAME_REFERENCE:
            references.append(value)
    return references


def _is_true_error(figure, reference, readings, quantity):
    """Return whether a figure is one of these readings less the truth, or less the reference that is printed."""
    for reading in readings:
        if abs(figure - reading.error) <= _NOISE[quantity]:
            return True
        if reference is not None and abs(reference + figure - reading.value) <= _NOISE[quantity]:
            return True
    return False


def check_repairs_on_certificate(entry, certificate, repaired_boards):
    """A certificate lists no other board's repair, and does not deny one that followed a failure on record."""
    was_repaired = entry.board in repaired_boards
    yield from check_repairs_are_own(entry.board, certificate.text, "a certificate")
    if was_repaired and entry.verdict == "pass" and entry.is_whole_test and "Repairs: none" in certificate.text:
        yield Finding("a certificate denies a repair", f"{entry} ({entry.board})")


def _either(standings):
    return " or ".join(sorted(standings))
