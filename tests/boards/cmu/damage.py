"""One damaged byte in a command on boards that were calibrated before. scripts/benchmarks/bad_line.py uses it too."""

from dataclasses import replace

from tests.boards.cmu.truth import Jig, once

FIELDS = "id", "voltage_word", "temperature_offset", "link_offset", "clock_word"
COMMANDS = "ids", "backup", "calibrate"


def wrongs_after_one_fault(folder, firmware, command, place):
    """Damages the byte at `place` among those received, and returns all that is then wrong."""
    # Each offset is one flipped bit from a new board's.
    jig = Jig(firmware, ids=[1, 2], temperature_offset=[4, 0], link_offset=[0, 2 * (place % 2)])
    for board, (millivolts, _) in zip(jig.boards, jig.true_readings(), strict=True):
        word = board.ram.voltage_word * millivolts / (millivolts + jig.errors_with(board.ram.id, board.ram)[0])
        board.chip.shipped = replace(board.flash, voltage_word=round(word))
    jig.rig.power_cycle()
    old = [board.flash for board in jig.boards]
    (folder / "readings.csv").write_text(jig.readings_table())
    jig.tamper(received=once(place, [1, 2, 4, None, 8][place % 5]))
    arguments = {
        "ids": ["--first", 5],
        "backup": [folder / "backup.toml"],
        "calibrate": ["--readings", folder / "readings.csv", "--db", folder / "record.db"],
    }
    outcome = jig.run(command, *arguments[command], "--json")
    if outcome.status:
        return [f"exit status {outcome.status}"]
    if command == "calibrate":
        return jig.wrongs(outcome)
    if command == "backup":
        kept = [[entry[field] for field in FIELDS] for entry in outcome.json["boards"]]
        is_right = kept == [[getattr(flash, field) for field in FIELDS] for flash in old]
        return [] if is_right and [board.ram for board in jig.boards] == old else [f"the backup has {kept}"]
    wanted = [{replace(flash, id=flash.id + 4)} for flash in old]
    return [] if [set(board.saves) for board in jig.boards] == wanted else ["other values were saved"]
