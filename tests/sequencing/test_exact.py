import _thread
import itertools
import json
import threading
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlcsim
from mlcsim import decompose
from sequencers.static.exact.partitions import partitions_up_to
from verifier.strategies import matrices, random_matrices

from support import data, deliver

OBJECTIVES = {
    "lexicographic": lambda ns, mu: (mu, ns),
    "segments": lambda ns, mu: ns,
    "time": lambda ns, mu: 7 * ns + mu,
}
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
def test_exact_and_the_integer_models_agree_with_brute_force(seed, shape, icc):
    matrix = np.random.default_rng(seed).integers(0, 5, shape)
    reachable = brute_force(matrix, icc)
    for objective, cost in OBJECTIVES.items():
        cross_checks = ["langer"] * (seed % 3 == 0 and matrix.size < 8) + ["taskin"] * (not icc)
        for method in ["exact", *cross_checks]:
            found = decompose(matrix, method, icc, objective=objective)
            check(found, matrix, icc)
            assert found.optimal
            assert cost(found.ns, found.tnmu) == min(cost(*each) for each in reachable)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from(list(OBJECTIVES)))
def test_exact_and_taskin_agree_beyond_brute_force(seed, objective):
    matrix = np.random.default_rng(seed).integers(0, 9, (5, 5))
    ours, theirs = (decompose(matrix, m, objective=objective) for m in ("exact", "taskin"))
    assert ours.optimal
    assert theirs.optimal
    assert ours.lower_bound == theirs.lower_bound


def test_under_icc_exact_beats_the_heuristic_where_langer_does():
    gains = 0
    for seed in range(12):
        matrix = np.random.default_rng(seed).integers(0, 5, (4, 3))
        ours, theirs = (decompose(matrix, method, icc=True) for method in ("exact", "langer"))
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
    found = decompose(matrix, method, **options)
    assert (found.ns, found.tnmu, found.optimal) == (ns, tnmu, True)


def test_the_minizinc_optima():
    for name, optima in json.loads(data("maps/minizinc/optima.json").read_text()).items():
        matrix = np.loadtxt(data(f"maps/minizinc/{name}"), delimiter=",", dtype=int)
        found = [
            decompose(matrix, objective=o, reduce_tgi=False, time_limit_s=200) for o in OBJECTIVES
        ]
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
    first, second = decompose(matrix), decompose(matrix)
    assert first.tgi < 0.45 * decompose(matrix, "engel").tgi
    assert np.array_equal(first.left, second.left)


@pytest.mark.parametrize("icc", [False, True])
@pytest.mark.parametrize("matrix", [HARD, 3 * HARD + 1], ids=["time", "memory"])
def test_a_stopped_search_returns_a_legal_plan_and_its_gap(matrix, icc):
    found = decompose(matrix, "exact", icc, time_limit_s=0.3)
    check(found, matrix, icc)
    assert (found.stopped, found.optimal) == (True, False)
    assert 0 < found.lower_bound < found.ns


def test_ctrl_c_ends_a_search_with_no_time_limit():
    decompose([[1, 2]])
    threading.Timer(0.5, _thread.interrupt_main).start()
    threads = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        decompose(HARD, objective="segments", time_limit_s=np.inf)
    time.sleep(0.1)
    assert threading.active_count() < threads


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
