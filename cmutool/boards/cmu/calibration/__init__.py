"""Reads, calibrates and saves CMUs.

Start with `calibrator`. It reads a board `as_found`, keeps new values `pending` if they are within the `limits`, and
hands them to `saving`. `recording` puts each stage on record. `cross_check` judges the references beforehand, and
`by_hand` gathers its evidence for the console and the Python API. `caveats` has what a certificate says of a reference
that stays in doubt. `origin` says whether a board was calibrated before. `ids` and `inventory` change no calibration.

No other code saves a new calibration value, except where the console's user writes to flash with `raw`, or with a
native line in service. See console/commands/in_place.py for the checks on that.
"""
