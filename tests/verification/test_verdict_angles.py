"""The verdict on gantry, collimator and couch angles, and on the sectors of an arc."""

from dataclasses import replace

import numpy as np
import pytest

import mlcsim
from mlcsim import FluenceMap
from mlcsim.reports import wording

from support import beam, deliver, replay
from verdicts import L_SHAPE, failures, sequenced


@pytest.mark.parametrize("angle", [90, 180, 270, 45])
def test_the_collimator_angle_counts(angle):
    report = replay(replace(sequenced(L_SHAPE), collimator_deg=angle), target=L_SHAPE)
    assert not report.passed and not report.on_target
    assert f"--collimator {angle}" in report.notes[-1]


def test_a_map_is_turned_into_the_collimators_axes():
    along_y = FluenceMap(
        np.array([[50.0]]), np.array([-5.0, 5]), np.array([10.0, 70]), states_collimator=True
    )
    turned = beam([0, 50], [10, 10], [70, 70], [-5, 5], collimator_deg=90)
    assert replay(turned, target=along_y).on_target
    # A bar that the gantry sees at 30 degrees lies along x for a collimator at 30 degrees.
    edges = np.arange(-80, 80.1, 0.5)
    x, y = np.meshgrid(edges[1:] - 0.25, edges[1:] - 0.25)
    along, across = x * np.cos(np.pi / 6) + y / 2, y * np.cos(np.pi / 6) - x / 2
    bar = FluenceMap(50.0 * ((np.abs(along - 40) < 30) & (np.abs(across) < 5)), edges, edges)
    assert replay(replace(turned, collimator_deg=30), target=bar).on_target
    assert not replay(replace(turned, collimator_deg=330), target=bar).passed


def test_an_export_that_states_no_angle_may_be_in_its_beams_axes():
    clinic = replace(sequenced(L_SHAPE), collimator_deg=30, recipe=None)
    exported = replace(L_SHAPE, positioned=True)
    report = replay(clinic, target=exported)
    assert report.passed and "that collimator's own axes" in report.notes[-1]
    assert not replay(clinic, target=exported.drawn_for(0)).passed


def test_a_plans_own_fluence_fixes_the_gantry_angle():
    one = sequenced(L_SHAPE)
    report = replay(replace(one, gantry_deg=np.array([40.0])), target=mlcsim.plan_fluence(one))
    assert "the error in the gantry angle is 40 degrees" in failures(report)
    assert report.off_target_cause == "aim"


def test_a_collimator_that_turns_with_the_beam_on_does_not_deliver_the_map():
    square = beam([0, 50], [0, 0], [40, 40], [0, 40], collimator_path_deg=[0, 90])
    target = FluenceMap(np.array([[50.0]]), np.array([0.0, 40]), np.array([0.0, 40]))
    assert "collimator angle" in failures(replay(square, target=target))


def arc(half_gaps_mm, gantry_deg=(-90, 0, 0, 90)):
    tips = np.repeat(np.repeat(half_gaps_mm, 2)[:, None], 4, axis=1)
    return beam([0, 50, 50, 100], -tips, tips, gantry_deg=np.array(gantry_deg, float))


def test_errors_at_different_angles_do_not_cancel():
    planned = arc([10.0, 10.0])
    delivery = mlcsim.simulate(mlcsim.Plan((planned,)), "ideal")
    (one,) = delivery.beams
    axes, layout = one.actual.axes(), one.actual.layout
    axes[:, layout.right_bank(0)] += np.where(one.actual.gantry_deg < 0, 1.0, -1.0)[:, None]
    actual = one.actual.with_axes(one.actual.mu, axes, one.time_s)
    report = mlcsim.verify(replace(delivery, beams=(replace(one, actual=actual),)))
    sectors = report.to_dict()["beams"][0]["sectors"]
    assert abs(report.mean_error_percent) < 0.5 and not report.on_target
    assert [each["mean_error_percent"] for each in sectors] == pytest.approx(
        [5] * 3 + [-5] * 3, abs=0.7
    )
    assert "between gantry" in failures(report)


def test_an_arc_is_held_against_a_target_arc_sector_by_sector():
    target = mlcsim.plan_fluence(arc([10.0, 30.0]))
    assert replay(arc([30.0, 10.0], (90, 0, 0, -90)), target=target).on_target
    swapped = replay(arc([30.0, 10.0]), target=target)
    assert swapped.planar_gamma_pass_percent == 100
    assert not swapped.on_target and "is not the target arc's" in failures(swapped)
    assert not replay(arc([30.0, 10.0]), target=target, gamma_percent=10).passed


def test_a_flattened_arc_is_off_target_and_one_squeezed_into_a_few_degrees_fails():
    target = mlcsim.plan_fluence(arc([10.0, 30.0]), 10)
    flattened = deliver(target)
    assert (flattened.passed, flattened.on_target) == (True, False)
    assert "flattened" in flattened.warnings[0]
    assert "one fixed field" in wording.verdict_detail(flattened)
    assert "gantry angle" in failures(replay(arc([10.0, 30.0], (-7, 0, 0, 7)), target=target))


def test_the_head_explains_an_arc_against_its_own_fluence_through_opaque_leaves():
    leaky = mlcsim.load_machine("ideal", {"mlc.dosimetric_gap_mm": 1.5})
    target = mlcsim.plan_fluence(arc([10.0, 15.0]))
    report = replay(arc([10.0, 15.0]), leaky, target)
    assert (report.passed, report.on_target) == (True, False)
    assert "is not the target arc's" in failures(replay(arc([15.0, 10.0]), leaky, target))


def test_only_the_targets_own_beam_excuses_a_collimator_that_turns():
    still = beam([0, 50], [0, 0], [40, 40], [0, 40])
    turning = replace(still, collimator_path_deg=np.array([0.0, 90]))
    assert "collimator angle" in failures(replay(turning, target=mlcsim.plan_fluence(still)))
    assert replay(turning, target=mlcsim.plan_fluence(turning)).on_target


def test_a_beam_is_held_to_the_couch_and_the_energy_of_its_target(tmp_path):
    one = replace(sequenced(L_SHAPE), couch_deg=30.0, energy_mv=10.0)
    mlcsim.write_plan(mlcsim.Plan((one,)), tmp_path / "plan.json")
    target = mlcsim.read_fluence(tmp_path / "plan.json", source="ideal")
    report = replay(one, target=target)
    assert report.on_target and not report.warnings
    assert "couch angle is 30 degrees" in failures(replay(replace(one, couch_deg=0), target=target))
    assert "energy in MV is 6" in replay(replace(one, energy_mv=6.0), target=target).warnings[0]


def test_an_arcs_fluence_must_come_from_within_that_arc():
    target = mlcsim.plan_fluence(arc([10.0, 30.0], (0, 5, 5, 10)))
    assert replay(arc([10.0, 30.0], (360, 365, 365, 370)), target=target).on_target
    assert "gantry angle" in failures(
        replay(arc([10.0, 30.0], (100, 105, 105, 110)), target=target)
    )


def test_a_sector_with_no_mu_joins_its_neighbour():
    report = replay(arc([10.0, 30.0], (-90, -30, 30, 90)))
    assert report.on_target
    assert [each.gantry_deg for each in report.beams[0].planar.sectors] == [
        (-90, -60),
        (-60, -30),
        (-30, 60),
        (60, 90),
    ]


def two_voxel_case():
    """The target sees the bixel at +x, and the organ that at -x."""
    x, y = np.meshgrid([-20.0, 0, 20], [-20.0, 0, 20])
    matrix = 0.02 * np.array(
        [(x == 20) & (y == 0), (x == -20) & (y == 0), (x == 0) & (y == 20)]
    ).reshape(3, 9)
    structures = {"target": [0], "organ": [1], "above": [2]}
    return mlcsim.DoseCase(matrix, structures, np.zeros(9), x.ravel(), y.ravel(), 20, [0])


@pytest.mark.parametrize(
    ("angle", "gy"), [(0, [2, 0, 0]), (180, [0, 2, 0]), (90, [0, 0, 2]), (89, [0, 0, 1.96])]
)
def test_dose_follows_the_collimator(angle, gy):
    plan = mlcsim.Plan((beam([0, 100], [10, 10], [30, 30], [-10, 10], collimator_deg=angle),))
    goals = {"target": {"dose_gy": 2, "min_gy": 1.9}}
    report = mlcsim.verify(mlcsim.simulate(plan, "ideal"), case=two_voxel_case(), goals=goals)
    assert report.dose.delivered_gy == pytest.approx(gy, abs=0.04)
    assert report.passed == (angle == 0)


@pytest.mark.parametrize(("mu", "passed"), [(98.1, True), (97.9, False)])
def test_a_dose_goal_may_be_missed_by_two_percent_of_the_prescription(mu, passed):
    delivery = mlcsim.simulate(beam([0, mu], [10, 10], [30, 30], [-10, 10]), "ideal")
    goals = {"target": {"dose_gy": 2, "min_gy": 2}}
    report = mlcsim.verify(delivery, case=two_voxel_case(), goals=goals)
    assert report.passed == passed
    assert [answer.ok for answer in wording.answers(report)] == [True, True, passed]


def test_a_rotated_plan_gives_the_same_dose():
    target = FluenceMap.from_array([[90, 10, 80], [90, 10, 70], [90, 20, 80]], 20)
    plans = [mlcsim.sequence(target, "ideal", "engel", rotate=rotate) for rotate in (False, True)]
    assert [plan.beams[0].collimator_deg for plan in plans] == [0, 90]
    for plan in plans:
        report = mlcsim.verify(mlcsim.simulate(plan, "ideal"), target, case=two_voxel_case())
        assert report.on_target and report.dose.delivered_gy == pytest.approx([1.4, 1.8, 0.4])
