"""The statistics as `stats --json` gives them. These keys are promised to users' programs."""

from dataclasses import asdict
from typing import Any

from cmutool.reports.statistics.summary import METHOD, Statistics, Summary


def statistics_as_json(statistics: Statistics) -> dict[str, Any]:
    return {
        "procedures": [_summary(summary) for summary in statistics.summaries],
        "simulated_left_out": statistics.simulated_left_out,
        "method": " ".join(f"{topic}: {words}" for topic, words in METHOD.items()),
    }


def _summary(summary: Summary) -> dict[str, Any]:
    return {
        "procedure": summary.procedure,
        "simulated": summary.simulated,
        "first_pass_yield": summary.yields.first_pass_yield,
        "final_yield": summary.yields.final_yield,
        **asdict(summary.yields),
        "pareto": [asdict(step) for step in summary.pareto],
        "repairs": [asdict(cure) for cure in summary.cures],
        "caveats": summary.caveats,
        "measurements": [asdict(spread) for spread in summary.spreads],
        "outliers": [{**asdict(one), "label": summary.labels[one.run, one.board]} for one in summary.outliers],
    }
