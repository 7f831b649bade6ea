"""All the properties that a sequencer claims, checked together."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from machine_profiles.lookup import MachineLike, load_machine
from machine_profiles.machine import Machine
from mlc_model import least_mu
from mlc_model.arrays import Ints
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Plan
from mlc_model.segments import BrokenRule, Sequencer, mu_tolerance, segments_of, told_about_icc
from mlcsim.check.plan_properties import on_target, rules_broken_by
from mlcsim.check.properties import (
    clean_replay,
    exact_sum,
    invariant_optimum,
    least_tnmu,
    no_collision,
)

DynamicSequencer = Callable[[FluenceMap, Machine], Plan]

_SMALL_CELLS, _SMALL_LEVEL = 25, 12
"""Up to this size, `exact` takes only milliseconds."""


class Claims(NamedTuple):
    """What a step-and-shoot sequencer claims beyond a right sum, as in `all_properties`."""

    icc: bool = False
    min_mu: bool = False
    min_ns: bool = False


def fewest_segments(matrix: ArrayLike, result: Any, icc: bool = False) -> None:
    """The method `exact` finds no plan with fewer segments in as few MU.

    That holds for an optimum of any of the three objectives. Only matrices of up to 25 cells and
    12 levels, less their empty border, are compared; larger ones pass.

    Args:
        matrix: The whole numbers of MU that the sequencer was given.
        result: What it returned, in a form that `legal_apertures` accepts.
        icc: Compare only with plans that keep the interleaf collision constraint.

    Raises:
        BrokenRule: "fewest_segments", with the weights of the better plan.
    """
    from sequencers.pipeline.matrix_to_segments import decompose

    found = segments_of(np.asarray(matrix), result)
    rows, columns = np.nonzero(found.matrix)
    if len(rows) == 0:
        better_weights = []
    else:
        cells = (np.ptp(rows) + 1) * (np.ptp(columns) + 1)
        if cells > _SMALL_CELLS or found.matrix.max() > _SMALL_LEVEL:
            return
        taken_mu = float(found.weights.sum())
        cap = max(taken_mu + mu_tolerance(taken_mu), least_mu.least_tnmu(found.matrix, icc))
        options = {"objective": "segments", "max_tnmu": cap, "reduce_tgi": False, "workers": 1}
        better_weights = decompose(found.matrix, "exact", icc, **options).weights.tolist()
    if len(better_weights) < found.ns:
        raise BrokenRule(
            "fewest_segments",
            f"it has {found.ns} segments, and {len(better_weights)} would do with no more MU: "
            f"'exact' uses the weights {better_weights}",
        )


def all_properties(
    sequencer: Sequencer,
    matrix: ArrayLike,
    icc: bool = False,
    min_mu: bool = False,
    min_ns: bool = False,
) -> None:
    """Run a step-and-shoot sequencer on a matrix, and check every property that it claims.

    It must always leave its input alone, and have `legal_apertures`, `exact_sum` and `clean_replay`.

    Args:
        sequencer: A function of an integer matrix, whose result `legal_apertures` describes. If it
            has a parameter named `icc`, it is told whether ICC is wanted.
        matrix: Whole numbers of MU.
        icc: It claims `no_collision`.
        min_mu: It claims `least_tnmu`, and an `invariant_optimum` of the MU.
        min_ns: It claims `fewest_segments`, and an `invariant_optimum` of their number.

    Raises:
        BrokenRule: For the first property that is missing. The sequencer's own errors pass through.

    Examples:
        >>> def one_mu_each(matrix):
        ...     return [(1, matrix > level) for level in range(matrix.max())]
        >>> all_properties(one_mu_each, [[1, 3, 2]], min_mu=True)
        >>> try:
        ...     all_properties(one_mu_each, [[1, 3, 2]], min_ns=True)
        ... except BrokenRule as broken:
        ...     print(broken.rule)
        fewest_segments
    """
    sequencer = told_about_icc(sequencer, icc)
    faults = faults_on_matrix(sequencer, np.array(matrix, np.int64), Claims(icc, min_mu, min_ns))
    first = next(faults, None)
    if first is not None:
        raise first


def all_dynamic_properties(
    sequencer: DynamicSequencer, target: FluenceMap, machine: MachineLike
) -> None:
    """Run a sequencer on a map and a machine, and check `keeps_rules` and `on_target`.

    Args:
        sequencer: A function of a FluenceMap and a Machine that returns a Plan of one beam.
        target: The wanted fluence. `dynamic_cases` draws maps and machines that can be on target.
        machine: A Machine, or the name or path of a profile.

    Raises:
        BrokenRule: For the first property that is missing. The sequencer's own errors pass through.

    Examples:
        >>> import mlcsim
        >>> def sliding_window(target, machine):
        ...     return mlcsim.sequence(target, machine, "sliding-window")
        >>> target = mlcsim.FluenceMap.from_array([[40, 80, 60], [20, 100, 50]], bixel_mm=10)
        >>> all_dynamic_properties(sliding_window, target, "ideal-icc")
    """
    faults = faults_on_field(sequencer, target, load_machine(machine))
    if faults:
        raise faults[0]


def faults_on_matrix(
    sequencer: Sequencer, matrix: Ints, claims: Claims, replay: bool = True
) -> Iterator[BrokenRule]:
    """Yield each rule that a function of the matrix alone breaks, but none that merely follows.

    A result that cannot be read, or is not legal, raises BrokenRule instead.
    """
    given = matrix.copy()
    result = sequencer(given)
    if isinstance(result, Iterator):
        result = list(result)
    if not np.array_equal(given, matrix):
        yield BrokenRule("alters_input", f"it left its input as {given.tolist()}; work on a copy")
    found = segments_of(matrix, result)

    wrong = _fault(exact_sum, matrix, found)
    if claims.icc:
        wrong += _fault(no_collision, matrix, found)
    yield from wrong
    if wrong:
        # How few MU or segments a wrong plan takes says nothing.
        return
    if claims.min_mu:
        too_many = _fault(least_tnmu, matrix, found, claims.icc)
        yield from too_many or _fault(invariant_optimum, sequencer, matrix, "tnmu")
    if claims.min_ns:
        too_many = _fault(fewest_segments, matrix, found, claims.icc)
        yield from too_many or _fault(invariant_optimum, sequencer, matrix, "ns")
    if replay:
        yield from _fault(clean_replay, matrix, found, claims.icc)


def faults_on_field(
    sequencer: DynamicSequencer, target: FluenceMap, machine: Machine
) -> list[BrokenRule]:
    """Return each rule that a plan breaks, but none that merely follows.

    A result that is no plan raises BrokenRule instead.
    """
    plan = sequencer(target, machine)
    breaches = rules_broken_by(plan, machine)
    missed = _fault(on_target, target, machine, plan)
    if breaches and missed and missed[0].rule == "replay":
        return breaches
    return breaches + missed


def _fault(check: Callable[..., None], *arguments: Any) -> list[BrokenRule]:
    """Return the rule that a property raises, as a list of one or none."""
    try:
        check(*arguments)
    except BrokenRule as broken:
        return [broken]
    return []
