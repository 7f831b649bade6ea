"""Proven-optimal step-and-shoot, and the heuristics"""

import json
from collections.abc import Iterator

import numpy as np

import mlcsim
from benchmarks.harness import Figure, ask_peer, data_file, launched, public_maps, timed
from mlcsim import decompose

PAPER_S = {"lexicographic": 421, "segments": 415, "time": 963}
PAPER_GAPS = {
    "engel": (12.0, 18.9, 0),
    "xia-verhey": (51.5, 62.3, 32.1),
    "siochi": (10.1, 15.6, None),
}
LARGE_MAP = """
import time, numpy, mlcsim
mlcsim.decompose([[1, 2]])
matrix, started = numpy.random.default_rng(0).integers(0, 101, (60, 60)), time.perf_counter()
found = mlcsim.decompose(matrix, time_limit_s=5)
assert (found.matrix(60) == matrix).all()
print(time.perf_counter() - started, found.ns, found.lower_bound)
"""


def proving_time(matrix: np.ndarray, **options: object) -> float:
    """Return the seconds to a proof, or infinity if there was none."""
    found, seconds = timed(decompose, matrix, "exact", **options)
    return seconds if found.optimal else np.inf


def minizinc() -> Iterator[Figure]:
    decompose([[1, 2]])
    slowest = {False: 0.0, True: 0.0}
    for name in json.loads(data_file("maps/minizinc/optima.json").read_text()):
        matrix = np.loadtxt(data_file(f"maps/minizinc/{name}"), delimiter=",", dtype=int)
        for objective in PAPER_S:
            deep = bool(objective == "segments" and matrix.max() > 20)
            slowest[deep] = max(slowest[deep], proving_time(matrix, objective=objective))
    yield Figure("MiniZinc matrices, slowest proof", slowest[False], "s", 2)
    yield Figure("MiniZinc matrices, `segments` above 20 levels", slowest[True], "s", 10)


def random_20x20() -> Iterator[Figure]:
    """100 matrices with L = 10, as in section 3.4 of Taşkın et al."""
    sample, best = np.random.default_rng(2009).integers(0, 11, (100, 20, 20)), {}
    for objective, paper_s in PAPER_S.items():
        plain = np.mean([proving_time(m, objective=objective, reduce_tgi=False) for m in sample])
        yield Figure(
            f"20 x 20, `{objective}`: mean proof",
            1e3 * plain,
            "ms",
            100,
            beside=f"paper: {paper_s} s",
        )
        runs = [timed(decompose, matrix, "exact", objective=objective) for matrix in sample]
        best[objective] = np.array([(d.ns, d.tnmu, d.tgi) for d, _ in runs])
        yield Figure("The same with TGI reduction", np.mean([s for _, s in runs]), "s", 1)
    optima = best["time"][:, :2] @ (7, 1), best["segments"][:, 0], best["lexicographic"][:, 1]
    for method, paper in PAPER_GAPS.items():
        ns, mu, tgi = np.transpose(
            [(d.ns, d.tnmu, d.tgi) for d in (decompose(m, method) for m in sample)]
        )
        for what, ours, least, theirs in zip(
            ("time", "NS", "TNMU"), (7 * ns + mu, ns, mu), optima, paper, strict=True
        ):
            beside = (
                ""
                if theirs is None
                else f"paper: {theirs}%" + ", for the variant with TGI" * (method == "siochi")
            )
            yield Figure(
                f"`{method}`: {what} above the optimum",
                100 * np.mean(ours / least - 1),
                "%",
                beside=beside,
            )
        if method == "engel":
            ratio = best["lexicographic"][:, 2].mean() / tgi.mean()
            yield Figure(
                "TGI of `exact` over that of `engel`", ratio, at_most=0.38, beside="paper: 0.38"
            )
        if method == "siochi":
            yield Figure("`siochi`: largest TGI", tgi.max(), at_most=0)


def cp_sat() -> Iterator[Figure]:
    """Eight 8 x 8 matrices with L = 10; only those that CP-SAT proves in 30 s count."""
    decompose([[1, 2]], reduce_tgi=False)
    pairs = []
    for matrix in np.random.default_rng(12).integers(0, 11, (8, 8, 8)):
        found, ours = timed(decompose, matrix, "exact", reduce_tgi=False)
        (ns, theirs), _ = ask_peer("solvers", "cp_sat_segments", matrix.tolist(), found.tnmu, 30)
        if ns is not None:
            assert ns == found.ns
            pairs.append((ours, theirs))
    ours, theirs = np.mean(pairs, axis=0)
    beside = f"{1e3 * ours:.1f} ms against CP-SAT's {theirs:.1f} s, on {len(pairs)} matrices"
    yield Figure("8 x 8, the same optima", theirs / ours, "x faster", at_least=100, beside=beside)


def real_maps() -> Iterator[Figure]:
    seconds = []
    for widths in ("80x5", "40x10"):
        machine = mlcsim.load_machine("ideal", {"mlc.leaf_widths_mm": widths})
        for target in public_maps():
            for objective in PAPER_S:
                plan, taken = timed(
                    mlcsim.sequence, target, machine, "exact", 20, objective=objective
                )
                seconds.append(taken if plan.beams[0].recipe.optimal else np.inf)
    yield Figure("Real maps at 20 levels, slowest proof", max(seconds), "s", 2)


def engel() -> Iterator[Figure]:
    decompose([[1, 2]], "engel")
    runs = [
        timed(decompose, m, "engel")
        for m in np.random.default_rng(5).integers(0, 11, (1000, 15, 15))
    ]
    yield Figure(
        "`engel`, 15 x 15: mean NS",
        np.mean([d.ns for d, _ in runs]),
        "",
        15,
        beside="matRad, quoted: 15.0",
    )
    yield Figure(
        "`engel`: mean time",
        1e3 * np.mean([s for _, s in runs]),
        "ms",
        1,
        beside="matRad under Octave, quoted: 440 ms",
    )


def large_map() -> Iterator[Figure]:
    output, _, memory = launched("-c", LARGE_MAP)
    seconds, ns, bound = map(float, output.split())
    yield Figure(f"60 x 60 at 100 levels: NS {ns:g}, bound {bound:g}", seconds, "s", 6)
    yield Figure("Its peak memory", memory, "MiB", 1000)


MEASUREMENTS = (minizinc, random_20x20, cp_sat, real_maps, engel, large_map)
