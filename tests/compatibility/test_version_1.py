"""Files stored by version 1, and programs written against it, keep working."""

import json
import tomllib
from pathlib import Path

import pytest

import mlcsim
from mlc_io.plans.plan_json import plan_to_json

from released import assert_study_resumes, interface, shape, within

V1 = Path(__file__).with_name("v1")


def test_names_parameters_and_flags_are_only_ever_added():
    released, now = json.loads((V1 / "interface.json").read_text()), interface()
    for name, parameters in released["names"].items():
        assert now["names"][name][: len(parameters)] == parameters, name
    for command, flags in released["flags"].items():
        assert set(flags) <= set(now["flags"][command]), command


def test_a_stored_plan_opens_whole():
    stored = json.loads((V1 / "plan.json").read_text())
    del stored["format_version"]
    assert within(stored, json.loads(plan_to_json(mlcsim.read_plan(V1 / "plan.json"))))


def test_an_exported_plan_opens_as_the_same_motion():
    exported, stored = (mlcsim.read_plan(V1 / name).beams[0] for name in ("plan.dcm", "plan.json"))
    assert exported.axes() == pytest.approx(stored.axes())


def test_a_stored_profile_opens_whole():
    stored = tomllib.loads((V1 / "profile.toml").read_text())
    del stored["format_version"]
    machine = mlcsim.load_machine(V1 / "profile.toml").model_dump()
    assert within(
        stored, {**machine, "assumed": list(machine["assumed"]), "fitted": list(machine["fitted"])}
    )


def test_a_stored_scenario_meets_its_expectations_and_its_result_keeps_its_keys():
    result = mlcsim.run_scenario(V1 / "scenario.toml")
    assert result.unmet == ()
    now = json.loads(json.dumps(result.to_dict()))
    assert within(shape(json.loads((V1 / "result.json").read_text())), shape(now))


def test_a_stored_study_runs_and_its_results_open(tmp_path):
    assert_study_resumes(V1, tmp_path, runs=6)
