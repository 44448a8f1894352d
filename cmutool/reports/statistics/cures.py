"""Counts which repairs cured which failures."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from cmutool.records.database import fold
from cmutool.records.repairs import JudgedRepair
from cmutool.reports.statistics.series import grouped


@dataclass(frozen=True)
class Cure:
    sticker: str
    # Empty if nobody said.
    action: str
    cured: int
    not_cured: int
    untested: int


def cures(repairs: Iterable[JudgedRepair]) -> list[Cure]:
    """The commonest first. Wordings that differ only in case, spaces or a full stop are one."""
    groups = grouped(repairs, lambda one: (one.repair.sticker, *fold(one.repair.action).rstrip(".").split()))
    found = []
    for group in sorted(groups.values(), key=lambda group: (-len(group), group[0].repair.sticker)):
        counts, first = Counter(one.result for one in group), group[0].repair
        found.append(Cure(first.sticker, first.action, counts["pass"], counts["fail"], counts["untested"]))
    return found
