"""The two ways to test a tray of Lithiumate boards."""

from dataclasses import replace

from cmutool.boards.lithiumate import bare, fixture
from cmutool.boards.lithiumate.tray import Tray
from cmutool.procedure import Procedure

ON_FIXTURE = Procedure(
    name="lithiumate-fixture",
    title="Lithiumate boards on the fixture",
    emulator="lithiumate",
    settings=fixture.sheet.settings,
    quantities=fixture.QUANTITIES,
    steps=lambda settings: fixture.STEPS,
    open=lambda setup: Tray(),
    needs_port=False,
    all_connected=False,
    suspects=fixture.suspects,
)
BARE = replace(
    ON_FIXTURE,
    name="lithiumate-bare",
    title="Lithiumate boards without a fixture",
    settings=bare.sheet.settings,
    quantities=bare.QUANTITIES,
    steps=lambda settings: bare.STEPS,
)
PROCEDURES = [ON_FIXTURE, BARE]
