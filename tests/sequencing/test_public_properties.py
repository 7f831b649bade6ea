"""Every built-in sequencer goes through the properties that mlcsim offers to others."""

from functools import partial

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import mlcsim
from mlcsim import testing
from sequencers.catalogue.methods import BUILT_IN, obstacle
from sequencers.geometry.carriage import carriage_groups

from support import beam, deliver

LEAST_MU = {"exact", "kalinowski", "engel", "sweep", "taskin", "langer"}
STATIC = [
    (method, icc)
    for method in BUILT_IN
    for icc in (False, True)
    if not (method.dynamic or method.direct) and (method.icc or not icc)
]


@pytest.mark.parametrize(("method", "icc"), STATIC, ids=lambda value: getattr(value, "name", value))
def test_static_methods(method, icc):
    @settings(max_examples=30)
    @given(
        testing.matrices(3, 3, 4)
        if method.name in ("taskin", "langer")
        else testing.matrices(4, 5, 6)
    )
    def holds(matrix):
        def sequencer(values, icc):
            options = {"time_limit_s": np.inf} if method.proves else {}
            return mlcsim.decompose(values, method.name, icc, **options)

        testing.all_properties(sequencer, matrix, icc, method.name in LEAST_MU, method.proves)

    holds()


@pytest.mark.parametrize(
    "method", [m for m in BUILT_IN if m.dynamic and not m.direct], ids=lambda m: m.name
)
@pytest.mark.parametrize("machine", ["ideal", "ideal-icc"])
@given(testing.matrices())
def test_dynamic_methods_add_up_and_replay_cleanly(method, machine, matrix):
    options = {"time_s": 60} if "time_s" in method.options else {}
    report = deliver(mlcsim.FluenceMap.from_array(matrix), machine, method.name, **options)
    assert (report.violations, report.holds) == ([], 0)
    assert report.max_abs_error_mu < 1e-9


@settings(max_examples=20)
@given(testing.dynamic_cases())
def test_the_sliding_window_has_the_dynamic_properties(case):
    testing.all_dynamic_properties(partial(mlcsim.sequence, method="sliding-window"), *case)


def needs_three_groups(target):
    machine = mlcsim.load_machine("truebeam-millennium120")
    return len(carriage_groups(target.values, target.x_edges_mm, machine)) >= 3


@pytest.mark.parametrize("method", BUILT_IN, ids=lambda method: method.name)
def test_no_method_breaks_a_rule_of_its_machine_on_a_field_of_three_groups(method):
    is_slow = method.direct or method.name in ("craft-balvert", "lan", "taskin", "langer")
    machines = [mlcsim.load_machine(name) for name in mlcsim.machine_names()]
    usable = [m for m in machines if not obstacle(method, m.mlc.icc, m.mlc.dynamic)]
    options = {"time_s": 40, "effort": 0.1} if method.name == "craft-balvert" else {}
    judged = []

    @settings(max_examples=4 if is_slow else 25, phases=[Phase.generate])
    @given(
        testing.fluence_maps(3, 8, 3, wide=True).filter(needs_three_groups),
        st.sampled_from(sorted(usable, key=lambda m: not m.name.startswith("truebeam"))),
    )
    def holds(target, machine):
        levels = 2 if method.name == "langer" else None
        try:
            plan = mlcsim.sequence(target.scaled_to(30), machine, method.name, levels, **options)
        except mlcsim.InputError as refusal:
            # Not every MLC's leaves reach so far past the midline.
            assert "midline" in str(refusal)
            return
        testing.keeps_rules(plan, machine)
        assert mlcsim.simulate(plan, machine).beams[0].interlock is None
        judged.append(machine.mlc.max_span_mm)

    holds()
    assert min(judged) <= 150


def plan_of(mu, left, right, time_s=None):
    return mlcsim.Plan((beam(mu, left, right, edges=[-5, 5], time_s=time_s),))


ONE_BIXEL = mlcsim.FluenceMap.from_array([[50]], 10)
CORNERS = np.array([[1, 0, 0], [0, 0, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    ("check", "rule"),
    [
        (lambda: testing.exact_sum([[2]], [(1, [[1]])]), "exact_sum"),
        (lambda: testing.legal_apertures([[1, 0, 1]], [(1, [[1, 0, 1]])]), "legal_apertures"),
        (
            lambda: testing.legal_apertures([[1]], mlcsim.Decomposition([1], [[0]], [[2]])),
            "legal_apertures",
        ),
        (lambda: testing.no_collision(CORNERS, [(1, CORNERS)]), "icc"),
        (lambda: testing.least_tnmu([[1, 1]], [(1, [[1, 0]]), (1, [[0, 1]])]), "least_tnmu"),
        (lambda: testing.clean_replay(CORNERS, [(1, CORNERS)], icc=True), "clean_replay"),
        (lambda: testing.clean_replay([[2]], [(1, [[1]])]), "clean_replay"),
        (
            lambda: testing.invariant_optimum(lambda m: [(len(m), 0 * m)], [[1]]),
            "invariant_optimum",
        ),
        (lambda: testing.fewest_segments([[2]], [(1, [[1]]), (1, [[1]])]), "fewest_segments"),
        (lambda: testing.exact_sum([[1]], [(1.001, [[1]])]), "exact_sum"),
        (lambda: testing.exact_sum([[10**6]], [(10**6 - 1, [[1]])]), "exact_sum"),
        (lambda: testing.exact_sum([[1, 0]], [(1, [0], [1.1])]), "exact_sum"),
        (lambda: testing.legal_apertures([[0]], [(1, [0.6], [0.4])]), "legal_apertures"),
        (lambda: testing.legal_apertures([[0]], [(1, [np.nan], [np.nan])]), "legal_apertures"),
        (lambda: testing.legal_apertures([[1]], [(1, [[np.nan]])]), "result"),
        (lambda: testing.legal_apertures([[1]], [(1, [0, 0], [1, 1])]), "result"),
        (lambda: testing.legal_apertures([[1]], [1]), "result"),
        (lambda: testing.no_collision([[1], [0]], [(1, [0, 1.2], [1, 1.2])]), "icc"),
        (lambda: testing.clean_replay([[1], [0]], [(1, [0, 50], [1, 50])], True), "clean_replay"),
        (lambda: testing.keeps_rules(plan_of([0, 1], [2, 2], [1, 1]), "ideal"), "crossed_leaves"),
        (lambda: testing.keeps_rules(plan_of([0, 9], [0, 0], [1, 1], [0, 0.8]), "ideal"), "timing"),
        (lambda: testing.keeps_rules(plan_of([0, 1], [0, 0], [1, 40], [0, 1]), "ideal"), "timing"),
        (
            lambda: testing.on_target(ONE_BIXEL, "ideal", plan_of([0, 48], [-5, -5], [5, 5])),
            "on_target",
        ),
        (
            lambda: testing.on_target(ONE_BIXEL, "ideal", plan_of([0, 50], [5, 5], [-5, -5])),
            "replay",
        ),
    ],
)
def test_each_property_can_fail(check, rule):
    with pytest.raises(testing.BrokenRule) as broken:
        check()
    assert broken.value.rule == rule


def test_the_closed_rows_of_a_mask_are_placed_legally_if_they_can_be():
    mask = [[0, 0, 1], [0, 0, 0], [0, 1, 0]]
    testing.no_collision(mask, [(1, mask)])
    with pytest.raises(testing.BrokenRule, match="a closed pair has a position"):
        testing.no_collision(mask, mlcsim.Decomposition([1], [[2, 0, 1]], [[3, 0, 2]]))


def test_tips_off_the_grid_give_a_bixel_its_share():
    def sequencer(matrix):
        return [(2, [0.5, 1.5], [2, 1.5])]

    testing.all_properties(sequencer, [[1, 2], [0, 0]], icc=True)


def test_the_fewest_segments_are_those_for_the_mu_taken():
    matrix = [[3, 6, 4], [2, 1, 5]]
    for objective in ("lexicographic", "segments"):
        testing.fewest_segments(matrix, mlcsim.decompose(matrix, objective=objective))
