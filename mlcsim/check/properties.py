"""Properties that a step-and-shoot sequencer should have. Each raises BrokenRule if it is missing."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from machine_profiles.capability import interleaf_overlap
from machine_profiles.lookup import load_machine
from mlc_model import least_mu
from mlc_model.arrays import Floats, Ints
from mlc_model.plan import Beam, Layer, Plan
from mlc_model.segments import (
    NEGLIGIBLE,
    BrokenRule,
    Segments,
    Sequencer,
    mu_tolerance,
    segments_of,
)
from simulator.fluence import Aperture
from simulator.replay import simulate
from verifier.rules import broken_rules

_BIXEL_MM = 5.0
_PARKING_BIXELS = 10.0
_CHANGES: dict[str, Callable[[Ints], Ints]] = {
    "mirrored left to right": np.fliplr,
    "mirrored top to bottom": np.flipud,
    "padded with zeros": lambda matrix: np.pad(matrix, 1),
}


def legal_apertures(matrix: ArrayLike, result: Any) -> None:
    """Each row of each aperture is one opening within the matrix, and no weight is negative.

    Args:
        matrix: The whole numbers of MU that the sequencer was given.
        result: What it returned: a Decomposition, or a list of (weight, 0/1 mask) or of
            (weight, left, right). Tips are in bixel widths from the left edge, one for each row.
            They need not be whole, and a closed pair may stand outside the matrix.

    Raises:
        BrokenRule: "result" if it has none of those forms, or else "legal_apertures". Every
            other property checks these two first.
    """
    _segments(matrix, result)


def exact_sum(matrix: ArrayLike, result: Any) -> None:
    """The weighted apertures add up to the matrix, to within the rounding of float32.

    `matrix` and `result` are as for `legal_apertures`. Raises BrokenRule "exact_sum".
    """
    _segments(matrix, result).require_exact_sum()


def no_collision(matrix: ArrayLike, result: Any) -> None:
    """No leaf passes the opposing leaf of the next pair (ICC), even where a pair is closed.

    Tips are judged where they were given. The closed rows of a mask pass if they can be placed
    legally. `matrix` and `result` are as for `legal_apertures`. Raises BrokenRule "icc".
    """
    found = _segments(matrix, result)
    collides = interleaf_overlap(found.left, found.right) > NEGLIGIBLE
    if collides.any():
        segment, row = np.argwhere(collides)[0]
        left, right = found.left[segment, row : row + 2], found.right[segment, row : row + 2]
        detail = (
            f"in segment {segment + 1}, the leaves of rows {row + 1} and {row + 2} interdigitate: "
            f"{left[0]:g} to {right[0]:g} and {left[1]:g} to {right[1]:g} should overlap or touch"
        )
        if (right - left <= NEGLIGIBLE).any():
            detail += "; a closed pair has a position too"
        raise BrokenRule("icc", detail)


def least_tnmu(matrix: ArrayLike, result: Any, icc: bool = False) -> None:
    """The weights add up to the least MU in which the matrix can be delivered, under ICC if `icc`.

    `matrix` and `result` are as for `legal_apertures`. Raises BrokenRule "least_tnmu".
    """
    found = _segments(matrix, result)
    least, taken = least_mu.least_tnmu(found.matrix, icc), found.weights.sum()
    if abs(taken - least) > mu_tolerance(least):
        raise BrokenRule("least_tnmu", f"it takes {taken:.8g} MU, and the least is {least:.8g}")


def clean_replay(matrix: ArrayLike, result: Any, icc: bool = False) -> None:
    """The machine `ideal`, or `ideal-icc`, delivers the matrix with no violation, interlock or hold.

    `matrix` and `result` are as for `legal_apertures`, and `icc` picks `ideal-icc`. Raises
    BrokenRule "clean_replay".
    """
    found = _segments(matrix, result)
    if found.ns == 0:
        found.require_exact_sum()
        return
    rows, columns = found.matrix.shape
    x_edges, y_edges = np.arange(columns + 1) * _BIXEL_MM, np.arange(rows + 1) * _BIXEL_MM
    # Each segment has two control points: the beam comes on at one and goes off at the other.
    left, right = (_in_mm(tips, columns).repeat(2, axis=0) for tips in (found.left, found.right))
    mu = np.append(0, found.weights.clip(0).cumsum()).repeat(2)[1:-1]
    beam = Beam(mu, (Layer(y_edges, left, right),))
    machine = load_machine("ideal-icc" if icc else "ideal")

    violations = broken_rules(beam, machine, assumed_too=True)
    if violations:
        raise BrokenRule("clean_replay", violations[0].message)
    (delivery,) = simulate(Plan((beam,)), machine).beams
    if delivery.interlock:
        raise BrokenRule("clean_replay", delivery.interlock.message)
    error = np.abs(Aperture(delivery.actual).fluence(x_edges, y_edges) - found.matrix).max()
    if delivery.holds or error > 2 * mu_tolerance(found.matrix.max()):
        raise BrokenRule(
            "clean_replay", f"the delivery has {delivery.holds} holds and is off by {error:g} MU"
        )


def invariant_optimum(
    sequencer: Sequencer, matrix: ArrayLike, measure: Literal["tnmu", "ns"] = "tnmu"
) -> None:
    """A sequencer that minimises a measure gets the same value if the matrix is mirrored or padded.

    Args:
        sequencer: A function of the matrix alone. It is called four times.
        matrix: Whole numbers of MU.
        measure: "tnmu" for the total MU, or "ns" for the number of segments.

    Raises:
        BrokenRule: "invariant_optimum".
    """

    def measured(values: Ints) -> float:
        found = _segments(values, sequencer(values.copy()))
        return float(found.weights.sum() if measure == "tnmu" else found.ns)

    values = np.asarray(matrix)
    original = measured(values)
    for change, apply in _CHANGES.items():
        changed = measured(apply(values))
        if abs(changed - original) > 2 * mu_tolerance(original):
            detail = f"{measure} is {original:g}, but {changed:g} with the matrix {change}"
            raise BrokenRule("invariant_optimum", detail)


def _segments(matrix: ArrayLike, result: Any) -> Segments:
    return segments_of(np.asarray(matrix), result)


def _in_mm(tips: Floats, columns: int) -> Floats:
    """Return tips in mm. Those parked far outside are drawn nearer, and keep their order."""
    inside = tips.clip(0, columns)
    beyond = tips - inside
    return _BIXEL_MM * (inside + _PARKING_BIXELS * beyond / (_PARKING_BIXELS + np.abs(beyond)))
