"""The wording of a study's sentences, on made-up results."""

import pytest

import mlcsim
from mlcsim.study.findings import findings
from mlcsim.study.grid import RunGrid
from mlcsim.study.schema import read_study
from mlcsim.study.summary import Summary

from support import beam


@pytest.fixture
def told(tmp_path):
    """Return the findings of a study whose results a function of each run's factors gives."""

    def tell(text, result_of, maps=1):
        if "machines" not in text:
            text += '\nmachines = "ideal"'
        (tmp_path / "s.toml").write_text(f"random_maps.count = {maps}\n{text}")
        summary = Summary(RunGrid(read_study(tmp_path / "s.toml"), tmp_path))
        for cell in summary.grid:
            result = result_of(cell.factors)
            usual = {"passed": True, "on_target": True, "delivery_time_s": 10, "interlocked": False}
            summary.add(cell, result if "error" in result else usual | result)
        return findings(summary)

    return tell


def seconds(key, by_level):
    return lambda run: {"delivery_time_s": by_level[run[key]]}


SPEED = "mlc.max_speed_mm_s"
SPEEDS = f"vary.{SPEED} = [30, 10, 20, 40, 50]"


@pytest.mark.parametrize(
    ("times", "sentence"),
    [
        (
            {10: 20, 20: 10, 30: 10, 40: 8, 50: 8},
            "A leaf speed of 10 mm/s in place of 30 makes delivery 100% slower; from 30 to 20 mm/s "
            "it makes no difference; 40 mm/s makes delivery 20% quicker; from 40 to 50 mm/s it "
            "makes no difference.",
        ),
        (
            {10: 10, 20: 10, 30: 10, 40: 15, 50: 10},
            "A leaf speed of 40 mm/s in place of 30 makes delivery 50% slower; from 30 to 10 mm/s "
            "it makes no difference.",
        ),
        (
            {10: 10.05, 20: 10, 30: 10, 40: 10, 50: 10},
            "From 10 to 50 mm/s, the leaf speed makes almost no difference.",
        ),
    ],
)
def test_numbers_are_described_on_each_side_of_the_machine_s_own(told, times, sentence):
    assert told(SPEEDS, seconds(SPEED, times)) == [sentence]


def test_changes_that_cancel_are_not_called_none(told):
    def result(run):
        slower = (run["input"] == "random 1") == (run["levels"] == 9)
        return {"delivery_time_s": 12 if slower else 10}

    assert told("vary.levels = [5, 9]", result, maps=2) == [
        "A level count of 9 in place of 5 changes the delivery time by -17 to +20%."
    ]


def test_a_beam_that_an_interlock_cut_short_is_not_called_quicker(told):
    def result(run):
        if run["faults"] == "stuck" and run["input"] == "random 1":
            return {"delivery_time_s": 1, "interlocked": True, "passed": False}
        return {"delivery_time_s": 11 if run["faults"] == "stuck" else 10}

    text = 'fault_sets = { stuck = [{ kind = "stuck_leaf" }], well = [], also = [] }'
    assert told(text, result, maps=3) == [
        "The fault set stuck in place of well trips an interlock in 1 of 3 runs, makes 1 of 3 runs "
        "fail and makes delivery 10% slower in the 2 of 3 runs that can be compared; also makes no "
        "difference."
    ]


def test_each_factor_gets_a_sentence_in_the_file_s_order(told):
    def result(run):
        return {"delivery_time_s": 10 * (1 + run["mlc.icc"]), "tnmu": 50 * run["levels"]}

    assert told("vary.mlc.icc = [true, false]\nvary.levels = [2, 3]", result) == [
        "Setting mlc.icc to true in place of false makes delivery 100% slower.",
        "A level count of 3 in place of 2 needs 50% more MU.",
    ]


def test_runs_that_could_not_be_done_are_no_baseline_and_skew_no_mean(told):
    def result(run):
        if run["method"] == "engel" or (run["method"], run["input"]) == ("sweep", "random 2"):
            return {"error": "no"}
        return {
            "delivery_time_s": {"sweep": 12, "exact": 10}[run["method"]] * int(run["input"][-1])
        }

    assert told('methods = ["engel", "sweep", "exact"]', result, maps=2) == [
        "Of the 3 methods, 1 passes (exact) and 1 is on target (exact) in every run; engel could "
        "not be run; on average, delivery takes 10 s (exact) to 12 s (sweep)."
    ]
    assert told('methods = ["engel", "exact"]', result) == [
        "The method engel in place of exact makes the run impossible."
    ]
    assert told('methods = "engel"', result) == ["No run could be done: no."]


def test_a_plan_that_fails_is_not_held_against_the_first_method(told, tmp_path):
    mlcsim.write_plan(mlcsim.Plan((beam([0, 1], [0, 0], [9, 9]),)), tmp_path / "plan.json")
    text = 'plans = "plan.json"\nmethods = ["sweep", "engel", "exact"]'
    assert told(text, lambda run: {"passed": run["method"] != "as planned"}) == [
        "All 3 methods pass and are on target; delivery takes 10 s."
    ]


def test_a_small_last_step_is_no_plateau(told):
    assert told(
        f"vary.{SPEED} = [30, 60, 60.3]", lambda run: {"delivery_time_s": 60 / run[SPEED]}
    ) == ["A leaf speed of 60.3 mm/s in place of 30 makes delivery 50% quicker."]


def test_seeds_are_a_sample_and_no_factor(told):
    assert told("seeds = [1, 2]", seconds("seed", {1: 10, 2: 14})) == [
        "The map passes and is on target in every run; on average, delivery takes 12 s."
    ]


def test_thresholds_are_counted_with_the_runs_that_have_none(told):
    def result(run):
        number = int(run["input"][-1])
        if number == 3:
            return {"passed": False, "passes_at_both_ends": False}
        return {"threshold": 5 * number, "passes_above": True, "passes_at_both_ends": False}

    assert told(f'threshold = {{ key = "{SPEED}", low = 1, high = 25 }}', result, maps=3) == [
        "2 of 3 runs pass down to a leaf speed of 5 to 10 mm/s; 1 of 3 runs fails both with a leaf "
        "speed of 1 mm/s and of 25."
    ]
