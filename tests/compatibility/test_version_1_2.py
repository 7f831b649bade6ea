"""What release 1.2 added, in files and in names, keeps working. Its formats are still version 1."""

import json
from dataclasses import fields
from pathlib import Path

import pytest

import mlcsim
from mlc_io.plans.plan_json import plan_to_json
from mlc_io.toml_file import flattened
from mlcsim.scenario.schema import Scenario
from mlcsim.study.schema import Study

from released import assert_study_resumes, interface, shape, stored, within

SAMPLES = Path(__file__).with_name("v1_2")


def keys_in_all_releases(pattern, keys_of=set):
    files = SAMPLES.parent.glob(f"v*/{pattern}")
    return {key for file in files for key in keys_of(stored(file))}


def test_every_name_and_field_has_a_sample():
    """A new one needs a sample in a folder beside these, which are never edited once released."""
    assert interface() == stored(SAMPLES / "interface.json")
    beam_keys = keys_in_all_releases("plan.json", lambda plan: plan["beams"][0])
    assert beam_keys == {field.name for field in fields(mlcsim.Beam)}
    whole_machine = mlcsim.load_machine(SAMPLES / "profile.toml").model_dump()
    assert keys_in_all_releases("profile.toml", flattened) == set(flattened(whole_machine))
    assert set(stored(SAMPLES / "result.json")["criteria"]) == set(mlcsim.Criteria.model_fields)
    scenarios = ("scenario.toml", "transfer.toml", "dose.toml")
    assert set().union(*map(keys_in_all_releases, scenarios)) == set(Scenario.model_fields)
    # These two are of the first release, whose shipped studies hold them.
    unsampled = set(Study.model_fields) - keys_in_all_releases("study.toml")
    assert unsampled == {"sequence_for", "options"}


@pytest.mark.parametrize("name", ["plan.json", "delivered.json"])
def test_a_stored_plan_opens_whole(name):
    now = json.loads(plan_to_json(mlcsim.read_plan(SAMPLES / name)))
    assert within(stored(SAMPLES / name), now)


def test_a_stored_profile_opens_whole():
    machine = mlcsim.load_machine(SAMPLES / "profile.toml").model_dump()
    assert within(stored(SAMPLES / "profile.toml"), json.loads(json.dumps(machine)))


def test_stored_goals_open_whole():
    case = mlcsim.c_shape_phantom(beams=1)
    field = mlcsim.sequence(mlcsim.FluenceMap.from_array([[100]], 40), "ideal", "sweep")
    goals = mlcsim.read_goals(SAMPLES / "goals.toml")
    dose = mlcsim.verify(mlcsim.simulate(field, "ideal"), case=case, goals=goals).to_dict()["dose"]
    assert sorted(goal["limit_gy"] for goal in dose["goals"]) == [1.9, 2.2]


def test_a_stored_scenario_meets_its_expectations_and_its_result_keeps_its_keys():
    names = ("scenario.toml", "dose.toml", "transfer.toml")
    result, with_dose, moved = (mlcsim.run_scenario(SAMPLES / name) for name in names)
    assert result.unmet == with_dose.unmet == moved.unmet == ()
    assert within(
        shape(stored(SAMPLES / "result.json")), shape(json.loads(json.dumps(result.to_dict())))
    )
    assert within(shape(stored(SAMPLES / "dose_result.json")), shape(with_dose.to_dict()["dose"]))


def test_a_stored_study_runs_and_its_results_open(tmp_path):
    assert_study_resumes(SAMPLES, tmp_path, runs=1)
