"""A key that a recipe's item leaves out has its documented default."""

import pytest

from tests.boards.protection.station import item

SWEEP = {"step_v": 0.005, "ramp_s": 0.2, "current_a": 0.05, "search": "coarse_fine"}
RELEASE = {"release_step_v": 0.005, "release_current_a": 0.05}
DEFAULTS = {
    "ovp": {**SWEEP, **RELEASE, "release_dwell_s": item("ovp")["dwell_s"]},
    "uvp": {**SWEEP, **RELEASE, "release_dwell_s": item("uvp")["dwell_s"], "release_with": "load"},
    "ocp": {"step_a": 0.05, "rest_s": 0.2, "cell_v": 3.8},
    "scc": {"state": "normal", "settle_s": 2},
    "ds2502_write": {"offset": 0},
}


@pytest.mark.parametrize("kind", DEFAULTS)
def test_leaving_keys_out_is_the_same_as_giving_their_defaults(run, kind):
    def run_with(keys):
        ran = run(item(kind, **keys), allow_programming=True)
        assert ran.status == 0
        readings = [(m["name"], m["value"]) for m in ran.board["measurements"]]
        return readings, ran.switched, ran.rig.clock.now()

    assert run_with(dict.fromkeys(DEFAULTS[kind])) == run_with(DEFAULTS[kind])
