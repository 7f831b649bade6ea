"""With no target, a plan on another MLC is compared with its fluence on its own."""

from dataclasses import replace

import numpy as np
import pytest

import mlcsim
from mlcsim import FluenceMap, InputError

from support import beam, data
from verdicts import TRUEBEAM

AGILITY = "elekta-agility"


def window(machine, named=None):
    """A gap of 10 mm that crosses 100 mm, on a machine's leaves."""
    (edges,) = mlcsim.load_machine(machine).mlc.layer_edges_mm
    left = np.repeat([[-55.0], [45]], len(edges) - 1, axis=1)
    one = beam(
        [0, 100], left, left + 10, edges, x_jaws_mm=[[-55, 55]] * 2, y_jaws_mm=[[-40, 40]] * 2
    )
    return mlcsim.Plan((one,), machine if named is None else named)


def judged(plan, machine, **options):
    return mlcsim.verify(mlcsim.simulate(plan, machine), **options)


def test_a_plan_on_another_mlc_is_off_target_by_what_the_heads_differ():
    report = judged(window(TRUEBEAM), AGILITY)
    # The gap and the DLG are open, and the rest of the 100 mm leaks.
    own, here = 11.6 + 0.015 * 88.4, 10 + 0.004 * 90
    assert report.mean_error_percent == pytest.approx(100 * (here / own - 1), abs=2.5)
    assert (report.passed, report.on_target, report.deliverable) == (True, False, True)
    assert (report.off_target_cause, report.source.name) == ("other_head", TRUEBEAM)
    assert report.motion_error_percent == pytest.approx(0, abs=0.5)


def test_the_command_names_transfer_and_takes_another_source(cli, tmp_path):
    mlcsim.write_plan(window(TRUEBEAM), tmp_path / "plan.dcm")
    words = ["verify", "plan.dcm", "-m", AGILITY, "--strict"]
    ran = cli(*words)
    assert ran.status == 1 and "'mlcsim transfer'" in ran.out.splitlines()[0]
    assert cli(*words, "--from", AGILITY).status == 0
    assert cli(*words, "--from", "opaque", "--json").json["mean_error_percent"] > 2
    assert cli(*words, "--from", "no-such").status == 2


@pytest.mark.parametrize(
    ("plan", "machine", "is_own"),
    [
        (window(TRUEBEAM), mlcsim.load_machine(TRUEBEAM, {"mlc.dosimetric_gap_mm": 0.5}), True),
        (
            window(TRUEBEAM),
            mlcsim.load_machine(TRUEBEAM, {"name": "mine", "mlc.transmission": 0}),
            True,
        ),
        (window(TRUEBEAM), "ideal", True),
        (window(TRUEBEAM), "truebeam-hd120", False),
        (window(AGILITY), "siemens-160", False),
        (window(AGILITY, named=""), "siemens-160", True),
        (window(TRUEBEAM, named=""), AGILITY, False),
    ],
)
def test_which_machines_count_as_the_plans_own(plan, machine, is_own):
    assert (judged(plan, machine).source is None) == is_own


def test_a_source_that_is_given_counts_even_for_the_same_mlc():
    measured = mlcsim.load_machine(TRUEBEAM, {"mlc.dosimetric_gap_mm": 0.5})
    assert judged(window(TRUEBEAM), measured, source=TRUEBEAM).mean_error_percent < -5
    with pytest.raises(InputError, match="source"):
        judged(window(TRUEBEAM), measured, source=5)


@pytest.mark.parametrize("name", ["plan.json", "plan.dcm"])
def test_a_plan_for_a_users_profile_says_so_on_a_shipped_one(tmp_path, name):
    mine = mlcsim.load_machine(TRUEBEAM, {"name": "bunker-2", "mlc.dosimetric_gap_mm": 1})
    target = FluenceMap.from_array([[30, 60]])
    mlcsim.write_plan(mlcsim.sequence(target, mine, "engel"), tmp_path / name)
    plan = mlcsim.read_plan(tmp_path / name)
    for options in ({}, {"target": target}):
        assert "'bunker-2'" in judged(plan, TRUEBEAM, **options).warnings[0]
        assert not judged(plan, mine, **options).warnings
    other = mlcsim.load_machine("elekta-agility", {"name": "bunker-3"})
    assert "--from" in judged(plan, other).warnings[0]
    for made in (
        mlcsim.transfer(plan, "clinac-millennium120"),
        mlcsim.read_fluence(tmp_path / name, source="own"),
    ):
        assert any("'bunker-2'" in note and "--from" in note for note in made.notes)


def test_a_head_that_is_not_known_is_said_to_be_unchecked():
    odd = replace(window(TRUEBEAM), beams=(beam([0, 9], [0, 0], [20, 20]),), machine="")
    assert "is not checked" in judged(odd, AGILITY).warnings[0]


def test_a_public_arc_loses_a_seventh_of_its_fluence_on_an_agility():
    plan = mlcsim.read_plan(data("more/plans/raystation_m120_vmat.dcm"), [2])
    assert judged(plan, AGILITY).mean_error_percent == pytest.approx(-14, abs=0.5)
