import _thread
import itertools
import json
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import mlcsim
from mlcsim import decompose
from mlcsim.check.strategies import matrices, random_matrices
from sequencers.static import kalinowski
from sequencers.static.exact.assignment import match_for_overlap
from sequencers.static.exact.lanes import Lanes
from sequencers.static.exact.partitions import partitions_up_to
from sequencers.static.highs import Solver

from support import data, deliver

OBJECTIVES = {
    "lexicographic": lambda ns, mu: (mu, ns),
    "segments": lambda ns, mu: ns,
    "time": lambda ns, mu: 7 * ns + mu,
}
NO_LIMIT = {"time_limit_s": np.inf}
"""So that no result hangs on how busy the computer is."""

HARD = np.random.default_rng(0).integers(0, 31, (20, 20))


def brute_force(matrix, icc):
    """Return every (NS, TNMU) on the way to the optima, by subtracting all apertures there are."""
    rows, columns = matrix.shape
    intervals = list(itertools.combinations_with_replacement(range(columns + 1), 2))
    masks = {
        tuple(int(left <= j < right) for left, right in aperture for j in range(columns))
        for aperture in itertools.product(intervals, repeat=rows)
        if not icc or all(a[0] <= b[1] and b[0] <= a[1] for a, b in itertools.pairwise(aperture))
    }
    steps = np.array([[w, *(w * np.array(m))] for m in masks if any(m) for w in range(1, 5)])
    layer, found = np.array([[0, *matrix.ravel()]]), []
    for count in range(matrix.size + 1):
        done = ~layer[:, 1:].any(axis=1)
        found += [(count, int(-mu)) for mu in layer[done, 0]]
        # Some aperture must cover the first cell that is left, so take that one next.
        first = (layer[~done, 1:] > 0).argmax(axis=1) + 1
        after = (layer[~done, None] - steps)[steps[:, first].T > 0]
        layer = np.unique(after[(after[:, 1:] >= 0).all(axis=1)], axis=0)
    return found


def check(found, matrix, icc=False):
    assert np.array_equal(found.matrix(matrix.shape[1]), matrix)
    if icc:
        assert (found.left[:, 1:] <= found.right[:, :-1]).all()
        assert (found.left[:, :-1] <= found.right[:, 1:]).all()


def test_partitions_are_counted_as_in_the_tables():
    assert np.diff(partitions_up_to(20).first)[[1, 5, 10, 20]].tolist() == [1, 7, 42, 627]


@given(st.integers(0, 10**6), st.sampled_from([(2, 3), (3, 2), (1, 5), (2, 4)]), st.booleans())
def test_exact_and_taskin_agree_with_brute_force(seed, shape, icc):
    matrix = np.random.default_rng(seed).integers(0, 5, shape)
    reachable = brute_force(matrix, icc)
    for objective, cost in OBJECTIVES.items():
        for method in ["exact"] if icc else ["exact", "taskin"]:
            found = decompose(matrix, method, icc, objective=objective, **NO_LIMIT)
            check(found, matrix, icc)
            assert found.optimal
            assert cost(found.ns, found.tnmu) == min(cost(*each) for each in reachable)


@pytest.mark.parametrize("icc", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_langer_agrees_with_brute_force(seed, icc):
    matrix = np.random.default_rng(seed).integers(0, 5, [(2, 3), (3, 2), (1, 5)][seed % 3])
    reachable = brute_force(matrix, icc)
    # The model has a copy of the map for each MU, so it needs a cap to be quick.
    cap = min(mu for _, mu in reachable) + 1
    for objective, cost in OBJECTIVES.items():
        found = decompose(matrix, "langer", icc, objective=objective, max_tnmu=cap, **NO_LIMIT)
        check(found, matrix, icc)
        assert found.optimal
        assert cost(found.ns, found.tnmu) == min(cost(ns, mu) for ns, mu in reachable if mu <= cap)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from(list(OBJECTIVES)))
def test_exact_and_taskin_agree_beyond_brute_force(seed, objective):
    matrix = np.random.default_rng(seed).integers(0, 9, (5, 5))
    ours = decompose(matrix, "exact", objective=objective, **NO_LIMIT)
    theirs = decompose(matrix, "taskin", objective=objective, **NO_LIMIT)
    assert ours.optimal
    assert theirs.optimal
    assert ours.lower_bound == theirs.lower_bound


def test_under_icc_exact_beats_the_heuristic_where_langer_does():
    gains = 0
    for seed in range(12):
        matrix = np.random.default_rng(seed).integers(0, 5, (4, 3))
        ours, theirs = (
            decompose(matrix, method, True, **NO_LIMIT) for method in ("exact", "langer")
        )
        check(ours, matrix, icc=True)
        assert (ours.ns, ours.optimal) == (theirs.ns, theirs.optimal)
        gains += ours.ns < decompose(matrix, "sweep", icc=True).ns
    assert gains


@pytest.mark.parametrize("method", ["exact", "taskin", "langer"])
@pytest.mark.parametrize(
    ("matrix", "options", "ns", "tnmu"),
    [
        ([[3, 6, 4], [2, 1, 5]], {"objective": "time"}, 3, 7),
        ([[3, 6, 4], [2, 1, 5]], {"objective": "lexicographic"}, 4, 6),
        ([[3, 6, 4], [2, 1, 5]], {"objective": "segments", "max_tnmu": 6}, 4, 6),
        ([[3, 6, 4], [2, 1, 5]], {"objective": "time", "segment_cost": 0.5}, 4, 6),
        ([[1, 4, 8], [3, 8, 5], [4, 5, 3]], {"objective": "time"}, 3, 8),
    ],
)
def test_the_papers_examples(method, matrix, options, ns, tnmu):
    found = decompose(matrix, method, **options, **NO_LIMIT)
    assert (found.ns, found.tnmu, found.optimal) == (ns, tnmu, True)


def test_the_minizinc_optima():
    for name, optima in json.loads(data("maps/minizinc/optima.json").read_text()).items():
        matrix = np.loadtxt(data(f"maps/minizinc/{name}"), delimiter=",", dtype=int)
        found = [decompose(matrix, objective=o, reduce_tgi=False, **NO_LIMIT) for o in OBJECTIVES]
        assert all(each.optimal for each in found)
        assert optima == {
            "min_tnmu": found[0].tnmu,
            "lexicographic_ns": found[0].ns,
            "min_ns": found[1].ns,
            "min_7ns_plus_tnmu": 7 * found[2].ns + found[2].tnmu,
        }


def test_a_cap_below_the_least_mu_is_refused():
    with pytest.raises(mlcsim.InputError, match="the map needs 6"):
        decompose([[3, 6, 4]], max_tnmu=5)


@given(matrices())
def test_tgi_reduction_changes_nothing_but_tgi(matrix):
    plain, reduced = (decompose(matrix, reduce_tgi=on) for on in (False, True))
    check(reduced, matrix)
    assert (reduced.ns, reduced.tnmu) == (plain.ns, plain.tnmu)
    assert reduced.tgi <= plain.tgi


def test_tgi_is_far_below_engels_and_repeats_for_a_seed():
    matrix = np.random.default_rng(3).integers(0, 11, (20, 20))
    first, second = decompose(matrix, **NO_LIMIT), decompose(matrix, **NO_LIMIT)
    assert first.tgi < 0.45 * decompose(matrix, "engel").tgi
    assert np.array_equal(first.left, second.left)


@pytest.mark.parametrize("icc", [False, True])
@pytest.mark.parametrize("matrix", [HARD, 3 * HARD + 1], ids=["time", "memory"])
def test_a_stopped_search_returns_a_legal_plan_and_its_gap(matrix, icc):
    found = decompose(matrix, "exact", icc, time_limit_s=0.3)
    check(found, matrix, icc)
    assert (found.stopped, found.optimal) == (True, False)
    assert 0 < found.lower_bound < found.ns


@pytest.mark.parametrize(
    ("method", "matrix", "options", "under_way"),
    [
        ("exact", HARD, {"objective": "segments", **NO_LIMIT}, (Lanes, "turn")),
        ("taskin", HARD // 2, NO_LIMIT, (Solver, "solve")),
        ("langer", HARD[:5, :5] // 3, NO_LIMIT, (Solver, "solve")),
        ("kalinowski", HARD * 9, {"icc": True, "node_budget": 0}, (kalinowski, "_backtrack")),
    ],
    ids=["exact", "taskin", "langer", "kalinowski"],
)
def test_ctrl_c_ends_a_search_with_no_limit(method, matrix, options, under_way, monkeypatch):
    decompose([[3, 6, 4], [2, 1, 5]], method, **options)
    threads, original = set(threading.enumerate()), getattr(*under_way)
    ctrl_c = threading.Timer(0.3, _thread.interrupt_main)

    def press_soon(*arguments):
        if ctrl_c.ident is None:
            ctrl_c.start()
        return original(*arguments)

    monkeypatch.setattr(*under_way, press_soon)
    with pytest.raises(KeyboardInterrupt):
        decompose(matrix, method, **options)
    ctrl_c.join()
    # HiGHS is cancelled but not waited for.
    for thread in set(threading.enumerate()) - threads:
        thread.join(300)
        assert not thread.is_alive()


def test_a_proof_that_needs_both_searches_is_the_same_on_one_thread_and_two():
    matrix = np.random.default_rng(3).integers(0, 21, (20, 20))
    one, two = (decompose(matrix, workers=n, reduce_tgi=False, **NO_LIMIT) for n in (1, 2))
    check(two, matrix)
    assert (two.ns, two.optimal) == (19, True)
    assert np.array_equal(one.masks(20), two.masks(20))


@pytest.mark.parametrize("icc", [False, True])
def test_short_turns_prove_the_same_optima(icc, monkeypatch):
    """Every listing is then paused and shared between the lanes, and every search resumed."""
    shape, top = ((4, 4), 6) if icc else ((6, 8), 12)
    sample = np.random.default_rng(1).integers(0, top + 1, (6, *shape))
    cases = [(matrix, {"objective": name, **NO_LIMIT}) for matrix in sample for name in OBJECTIVES]
    expected = [decompose(matrix, "exact", icc, **options).lower_bound for matrix, options in cases]
    monkeypatch.setattr("sequencers.static.exact.lanes._LEAST_RATION", 30)
    monkeypatch.setattr("sequencers.static.exact.solver.can_descend", lambda *_: False)
    found = [decompose(matrix, "exact", icc, workers=1, **options) for matrix, options in cases]
    assert all(each.optimal for each in found)
    assert [each.lower_bound for each in found] == expected


def test_the_matching_has_as_much_overlap_as_scipys():
    random = np.random.default_rng(0)
    weights = np.repeat([5.0, 2.0, 1.0], [1, 4, 7])
    for upper, lower in np.sort(random.integers(0, 12, (50, 2, 2, 12)), axis=2).astype(float):
        overlap = np.minimum.outer(upper[1], lower[1]) - np.maximum.outer(upper[0], lower[0])
        gain = np.where(weights[:, None] == weights, overlap.clip(0), -np.inf)
        matched = np.empty_like(lower)
        match_for_overlap(weights, upper, lower, matched)
        ours = (np.minimum(upper[1], matched[1]) - np.maximum(upper[0], matched[0])).clip(0).sum()
        assert ours == gain[linear_sum_assignment(gain, maximize=True)].sum()
        assert sorted(zip(weights, *matched, strict=True)) == sorted(
            zip(weights, *lower, strict=True)
        )


@given(random_matrices(4, 4, 6), st.sampled_from(list(OBJECTIVES)))
def test_rotation_gives_the_better_of_both_orientations(matrix, objective):
    def cost(found):
        return OBJECTIVES[objective](found.ns, found.tnmu)

    best = decompose(matrix, objective=objective, rotate=True)
    check(best, np.rot90(matrix, best.quarter_turns))
    assert best.optimal
    assert cost(best) == min(cost(decompose(m, objective=objective)) for m in (matrix, matrix.T))


@pytest.mark.parametrize("suffix", ["json", "dcm"])
def test_a_turned_head_verifies_against_the_unturned_target(suffix, tmp_path):
    target = mlcsim.FluenceMap.from_array([[5, 0, 4, 0, 3], [5, 0, 4, 0, 0]], 10)
    mlcsim.write_plan(mlcsim.sequence(target, "elekta-mlci", rotate=True), tmp_path / f"p.{suffix}")
    plan = mlcsim.read_plan(tmp_path / f"p.{suffix}")
    report = mlcsim.verify(mlcsim.simulate(plan, "ideal"), target)
    assert plan.beams[0].collimator_deg == 90
    assert report.tnmu < 12
    assert report.max_abs_error_mu < 1e-9


def test_the_time_objective_uses_the_machines_own_costs():
    target = mlcsim.FluenceMap.from_array(np.array([[3, 6, 4], [2, 1, 5]]) * 0.5)
    slow_beam = mlcsim.load_machine("ideal", {"beam.max_dose_rate_mu_min": 6})
    assert deliver(target, "siemens-160", "exact", 6, objective="time").ns == 3
    assert deliver(target, slow_beam, "exact", 6, objective="time").ns == 4


@pytest.mark.parametrize(("cap", "ns"), [(12, 8), (13, 7), (14, 6), (40, 6)])
def test_carriage_groups_share_a_cap_and_keep_the_objective(cap, ns):
    # Each end of the field takes 4 segments in 6 MU, or 3 in 7.
    values = np.zeros((2, 20))
    values[:, :3] = values[:, -3:] = [[3, 6, 4], [2, 1, 5]]
    target = mlcsim.FluenceMap.from_array(values, 10)
    machine = mlcsim.load_machine("ideal", {"mlc.max_span_mm": 150})
    plan = mlcsim.sequence(target, machine, "exact", objective="segments", max_tnmu=cap)
    report = mlcsim.verify(mlcsim.simulate(plan, machine), target)
    assert (report.ns, report.violations) == (ns, [])
    assert report.tnmu <= cap
    assert report.max_abs_error_mu < 1e-9
    assert (plan.beams[0].recipe.optimal, plan.beams[0].recipe.lower_bound) == (True, ns)
    with pytest.raises(mlcsim.InputError, match="the map needs 12 MU"):
        mlcsim.sequence(target, machine, "exact", objective="segments", max_tnmu=11)


def test_carriage_groups_out_of_time_still_keep_the_cap():
    target = mlcsim.FluenceMap.from_array(np.hstack((HARD, HARD[::-1]))[:6] * 3, 5)
    machine = mlcsim.load_machine("ideal", {"mlc.max_span_mm": 150})
    cap = mlcsim.sequence(target, machine, "sweep").beams[0].total_mu + 5
    plan = mlcsim.sequence(target, machine, objective="segments", max_tnmu=cap, time_limit_s=0.2)
    assert plan.beams[0].total_mu <= cap
    assert not plan.beams[0].recipe.optimal
    assert any("the lower bound is" in note for note in plan.notes)
