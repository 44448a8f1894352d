"""Looks up in the record what a board was calibrated with, which its values alone cannot always show.

The record is slow to import, so that waits until it is needed.
"""

from dataclasses import replace
from functools import partial

from cmutool.boards.cmu.calibration.as_found import VOLTAGE_FIELD
from cmutool.boards.cmu.calibration.origin import with_calibrated_flag
from cmutool.boards.cmu.driver.board import Readings
from cmutool.console.session.session import Session


def recorded_value(session: Session, name: str, fingerprint: str) -> float | None:
    """Return the value of the measurement with which a chip last passed. Without a record, return None."""
    from cmutool.records.search import last_value_in_record

    return last_value_in_record(session.db, name, fingerprint)


def with_known_calibration(session: Session, readings: Readings) -> Readings:
    """Return a board's readings, marked as calibrated if its calibration arrived at a new board's word."""
    if readings.calibrated is not False:
        return readings
    trial = session.state.pending(readings.id).trials.get(VOLTAGE_FIELD)
    if trial and trial.value == readings.voltage_word:
        return replace(readings, calibrated=True)

    from cmutool.records.search import fingerprints_in_record

    cmu = session.connection.driver().board(readings.id)
    fingerprint = cmu.fingerprint_if_like(fingerprints_in_record(session.db))
    if fingerprint is None:
        return readings
    recorded = partial(recorded_value, session, fingerprint=fingerprint)
    return with_calibrated_flag(readings, session.state.firmware, recorded)
