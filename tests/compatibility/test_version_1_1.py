"""What release 1.1 added, in files and in names, keeps working. Its formats are still version 1."""

import json
from pathlib import Path

import pytest

import mlcsim
from mlc_io.plans.plan_json import plan_to_json

from released import assert_study_resumes, columns, interface, shape, stored, within

SAMPLES = Path(__file__).with_name("v1_1")


def test_names_parameters_and_flags_are_only_ever_added():
    released, now = stored(SAMPLES / "interface.json"), interface()
    for name, parameters in released["names"].items():
        assert now["names"][name][: len(parameters)] == parameters, name
    for command, flags in released["flags"].items():
        assert set(flags) <= set(now["flags"][command]), command


def test_a_stored_plan_opens_whole():
    now = json.loads(plan_to_json(mlcsim.read_plan(SAMPLES / "plan.json")))
    assert within(stored(SAMPLES / "plan.json"), now)


def test_an_exported_plan_keeps_its_motion_and_settings():
    exported, kept = (
        mlcsim.read_plan(SAMPLES / name).beams[0] for name in ("plan.dcm", "still.json")
    )
    assert exported.all_axes() == pytest.approx(kept.all_axes())
    assert exported.settings == kept.settings


def test_a_stored_profile_opens_whole():
    machine = mlcsim.load_machine(SAMPLES / "profile.toml").model_dump()
    assert within(stored(SAMPLES / "profile.toml"), json.loads(json.dumps(machine)))


def test_a_stored_scenario_meets_its_expectations_and_its_result_keeps_its_keys():
    result = mlcsim.run_scenario(SAMPLES / "scenario.toml")
    assert result.unmet == mlcsim.run_scenario(SAMPLES / "transfer.toml").unmet == ()
    assert within(
        shape(stored(SAMPLES / "result.json")), shape(json.loads(json.dumps(result.to_dict())))
    )


def test_a_stored_study_runs_and_its_results_open(tmp_path):
    assert_study_resumes(SAMPLES, tmp_path, runs=1)


def test_a_written_log_opens_and_its_review_keeps_its_keys(tmp_path):
    review = mlcsim.review_logs([SAMPLES / "log.bin"], workers=1)
    assert review.passed
    assert within(
        shape(stored(SAMPLES / "review.json")), shape(json.loads(json.dumps(review.to_dict())))
    )
    review.write_csv(tmp_path / "review.csv")
    assert columns(SAMPLES / "review.csv") <= columns(tmp_path / "review.csv")
