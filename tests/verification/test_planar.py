"""The planar comparison, against SciPy, a brute force and PyMedPhys, and what must not change it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage

import mlcsim
from mlc_model.arrays import centres
from mlcsim import FluenceMap, Layer
from verifier.fluence.planar_gamma import blurred, gamma_failures

from support import beam, deliver, peer, replay

MACHINES = ["ideal", "truebeam-millennium120", "elekta-agility", "halcyon", "siemens-58"]
TRUEBEAM = "truebeam-millennium120"


def figures(plan, machine, target):
    report = mlcsim.verify(mlcsim.simulate(plan, machine), target)
    return (
        report.on_target,
        report.mean_error_percent,
        report.planar_gamma_pass_percent,
        report.planar_rms_percent,
    )


def test_the_blur_is_scipys():
    values = np.random.default_rng(0).random((13, 31))
    for sigma in (0, 0.4, 2, 9):
        expected = ndimage.gaussian_filter(values, sigma, mode="constant")
        assert blurred(values, sigma) == pytest.approx(expected, abs=1e-12)


def test_gamma_agrees_with_a_search_of_every_twentieth_of_a_pixel():
    reference, noise = ndimage.gaussian_filter(
        np.random.default_rng(1).random((2, 24, 24)), (0, 2, 2)
    )
    evaluated = reference + 2.5 * (noise - noise.mean()) + 0.06
    judged = np.pad(np.ones((20, 20), bool), 2)
    y, x = np.mgrid[-2:2:81j, -2:2:81j]
    gamma = np.zeros(judged.shape)
    for row, column in np.argwhere(judged):
        near = ndimage.map_coordinates(evaluated, [row + y, column + x], order=1)
        gamma[row, column] = np.hypot(
            np.hypot(x, y) / 2, (near - reference[row, column]) / 0.02
        ).min()
    clear = np.abs(gamma - 1) > 0.02
    assert 0.2 < (gamma[judged] > 1).mean() < 0.8
    assert (gamma_failures(reference, evaluated, judged, 0.02, 2) == (gamma > 1))[clear].all()


def test_the_pass_rate_agrees_with_pymedphys():
    target = FluenceMap.from_array(np.random.default_rng(2).integers(6, 11, (4, 5)) * 6, 10)
    planar = deliver(target, TRUEBEAM, "sweep", levels=5).beams[0].planar
    axes = centres(planar.grid.y_edges_mm), centres(planar.grid.x_edges_mm)
    maps = planar.reference, planar.delivered, planar.judged
    theirs, _ = peer("pymedphys", "gamma_pass_percent", axes, *maps, 3, 2)
    assert 20 < theirs < 99
    assert planar.gamma_pass_percent == pytest.approx(theirs, abs=1)


@pytest.mark.parametrize(
    ("mu", "on_target"), [(100, True), (101.9, True), (102.1, False), (97.9, False)]
)
def test_an_open_field_is_as_far_off_as_its_mu(mu, on_target):
    field = beam([0, mu], [[-20] * 4] * 2, [[20] * 4] * 2, np.arange(-20, 21, 10))
    report = replay(field, target=FluenceMap.from_array([[100]], 40))
    assert (report.passed, report.on_target) == (on_target, on_target)
    assert report.mean_error_percent == pytest.approx(mu - 100)
    assert report.planar_gamma_pass_percent == 100


def test_the_figures_follow_their_definition():
    target = FluenceMap.from_array([[30, 60, 0], [45, 15, 60]], 10)
    plan = mlcsim.sequence(target, TRUEBEAM, "sweep")
    edges = np.arange(-40.0, 41)
    wanted, given = (
        ndimage.gaussian_filter(each.resampled(edges, edges).values, 2, mode="constant")
        for each in (target, mlcsim.plan_fluence(plan.beams[0], 1, TRUEBEAM))
    )
    field = wanted > 0.1 * wanted.max()
    either = field | (given > 0.1 * wanted.max())
    _, mean, _, rms = figures(plan, TRUEBEAM, target)
    assert mean == pytest.approx(100 * (given[field].sum() / wanted[field].sum() - 1), abs=0.02)
    assert rms == pytest.approx(
        100 * np.sqrt(np.mean((given - wanted)[either] ** 2)) / wanted.max(), abs=0.02
    )


def test_the_blur_and_the_limits_are_criteria():
    stripes = FluenceMap.from_array([[90, 110] * 10], (2, 40))
    flat = beam([0, 100], [-20, -20], [20, 20], [-20, 20])
    assert replay(flat, target=stripes).on_target
    assert not replay(flat, target=stripes, planar_blur_mm=0).on_target
    assert replay(flat, target=stripes, planar_blur_mm=0, planar_gamma_percent=10).on_target


def test_leakage_far_from_the_opening_counts():
    target = FluenceMap.from_array([[10]], 20)
    edges = mlcsim.load_machine(TRUEBEAM).mlc.layer_edges_mm[0]
    shut, half_gap = np.zeros(60), np.where(np.abs(centres(edges)) < 10, 10.0, 0.0)
    tips = np.array([half_gap, half_gap, shut, shut])
    jaws = np.tile([-100.0, 100], (4, 1))
    leaky = beam([0, 8, 8, 108], -tips, tips, edges, x_jaws_mm=jaws, y_jaws_mm=jaws)
    planar = replay(leaky, TRUEBEAM, target).beams[0].planar
    assert planar.judged.sum() > 190**2
    assert not planar.on_target


@pytest.mark.parametrize(("mu", "expected"), [(0, (True, 0, 100)), (5, (False, 100, 0))])
def test_an_empty_target_is_met_only_by_no_fluence(mu, expected):
    report = replay(
        beam([0, mu], [-20, -20], [20, 20], [-20, 20]), target=FluenceMap.from_array([[0]])
    )
    found = report.on_target, report.mean_error_percent, report.planar_gamma_pass_percent
    assert found == pytest.approx(expected, abs=25) and report.passed == expected[0]


@st.composite
def sequenced_maps(draw):
    shape = st.tuples(st.integers(1, 5), st.integers(1, 5))
    values = draw(arrays(int, shape, elements=st.integers(0, 9), fill=st.nothing()))
    assume(values.any())
    target = FluenceMap.from_array(7 * values, draw(st.sampled_from([2.5, 3.5, 5, 7, 10])))
    machine = draw(st.sampled_from(MACHINES))
    method = (
        "sweep" if machine == "siemens-58" else draw(st.sampled_from(["engel", "sliding-window"]))
    )
    return target, machine, mlcsim.sequence(target, machine, method)


def regridded(target, values, factor=1):
    return FluenceMap.from_array(values, np.diff(target.x_edges_mm)[0] / factor)


def mirrored(one, axis):
    if axis == "x":
        layers = [Layer(each.edges_mm, -each.right_mm, -each.left_mm) for each in one.layers]
    else:
        layers = [
            Layer(-each.edges_mm[::-1], each.left_mm[:, ::-1], each.right_mm[:, ::-1])
            for each in one.layers
        ]
    jaws = getattr(one, f"{axis}_jaws_mm")
    return replace(
        one, layers=layers, **{f"{axis}_jaws_mm": None if jaws is None else -jaws[:, ::-1]}
    )


@settings(max_examples=25)
@given(sequenced_maps(), st.integers(1, 12), st.integers(2, 3))
def test_a_border_of_zeros_or_a_finer_grid_changes_nothing(case, border, factor):
    target, machine, plan = case
    expected = pytest.approx(figures(plan, machine, target), abs=1e-6)
    assert figures(plan, machine, regridded(target, np.pad(target.values, border))) == expected
    finer = np.kron(target.values, np.ones((factor, factor)))
    assert figures(plan, machine, regridded(target, finer, factor)) == expected


@settings(max_examples=25)
@given(sequenced_maps(), st.sampled_from("xy"))
def test_a_mirror_of_plan_and_map_changes_nothing(case, axis):
    target, machine, plan = case
    image = replace(plan, beams=(mirrored(plan.beams[0], axis),))
    flipped = target.with_values(np.flip(target.values, "yx".index(axis)))
    assert figures(image, machine, flipped) == pytest.approx(
        figures(plan, machine, target), abs=1e-6
    )


@settings(max_examples=15)
@given(sequenced_maps(), st.sampled_from(["plan.json", "plan.dcm"]))
def test_a_trip_through_a_file_changes_nothing(tmp_path_factory, case, name):
    target, machine, plan = case
    path = tmp_path_factory.mktemp("trip") / name
    mlcsim.write_plan(plan, path)
    expected = pytest.approx(figures(plan, machine, target), abs=1e-3)
    assert figures(mlcsim.read_plan(path), machine, target) == expected
