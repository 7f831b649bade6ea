"""Saying how far a fluence is off target, why, and what would help."""

from typing import NamedTuple

import numpy as np

from mlc_model.angles import wrapped_deg
from mlc_model.plan import Beam
from verifier.fluence.patches import Patch
from verifier.fluence.planar import PlanarComparison

_FIT_TO_THE_HEAD = "sequence with --method best, which fits the plan to this head"


class Cause(NamedTuple):
    """A cause of error, and what a user can do about it.

    Attributes:
        title: Its name in a heading or a list.
        words: Its name in a sentence.
        remedy: What would help.
        remedy_is_a_fit: Whether that is to fit the plan to the head, and so no use to a fitted one.
    """

    title: str
    words: str
    remedy: str
    remedy_is_a_fit: bool = False


CAUSES = {
    "resampling": Cause(
        "resampling",
        "detail in the map that is finer than the leaves",
        "try --method best, or a machine with narrower leaves",
        remedy_is_a_fit=True,
    ),
    "stratification": Cause(
        "stratification",
        "rounding to levels",
        "use more --levels, or --method best",
        remedy_is_a_fit=True,
    ),
    "sequencer": Cause(
        "sequencer",
        "the plan itself",
        "check its MU and that it is the plan for this map, or sequence with --method best",
        remedy_is_a_fit=True,
    ),
    "dynamics": Cause(
        "dynamics", "the machine's motion", "check the leaves, the gantry and the beam's timing"
    ),
    "transmission": Cause(
        "transmission", "leakage through the leaves", _FIT_TO_THE_HEAD, remedy_is_a_fit=True
    ),
    "leaf_tips": Cause(
        "leaf tips", "leakage through the rounded leaf tips", _FIT_TO_THE_HEAD, remedy_is_a_fit=True
    ),
    "tongue_groove": Cause(
        "tongue and groove", "tongue and groove", _FIT_TO_THE_HEAD, remedy_is_a_fit=True
    ),
    "other_head": Cause(
        "another head",
        "that the plan was made for another MLC",
        "'mlcsim transfer' fits it to this one",
    ),
    "mu": Cause("MU", "the number of MU", "find out what ended the beam"),
    "aim": Cause("aim", "the beam's direction", "check its gantry, collimator and couch angles"),
}
"""Every cause, under the key that results use for it."""


def how_far_off(planar: PlanarComparison) -> str:
    """Return the figures by which a comparison misses the target."""
    if planar.aim_is_off and planar.aim.flattened:
        return f"an arc is given as one fixed field ({agreement(planar)})"
    if planar.aim_is_off:
        return f"the {planar.aim.axis} angle is off by {planar.aim.degrees:.1f} degrees"
    worst = planar
    if planar.meets_limits:
        missed = [sector for sector in planar.sectors if not sector.meets_limits]
        worst = max(missed, key=lambda sector: sector.rms_percent, default=planar)
    return f"{agreement(worst)}{in_sector(worst.gantry_deg)}"


def agreement(planar: PlanarComparison) -> str:
    """Return a comparison's mean error and gamma pass rate."""
    return mean_and_gamma(planar.mean_error_percent, planar.gamma_pass_percent)


def mean_and_gamma(mean_error_percent: float, gamma_pass_percent: float) -> str:
    """Return those two figures in words."""
    mean = round(mean_error_percent, 1) + 0.0
    return f"mean fluence {mean:+.1f}%, planar gamma {gamma_pass_percent:.1f}%"


def in_sector(gantry_deg: tuple[float, float] | None) -> str:
    """Return words to append for a sector of an arc, or nothing for a whole beam."""
    if gantry_deg is None:
        return ""
    low, high = (wrapped_deg(angle, 0) for angle in gantry_deg)
    return f" between gantry {low:.0f} and {high:.0f}"


def patch_words(patch: Patch, beam: Beam) -> str:
    """Return a patch's kind, size and place, and the leaf pair that it lies behind."""
    where = f"x = {round(patch.x_mm)}, y = {round(patch.y_mm)} mm"
    if beam.layers:
        across_mm = patch.y_mm if beam.leaf_axis == "x" else patch.x_mm
        pair = int(np.searchsorted(beam.layers[0].edges_mm, across_mm))
        if 1 <= pair <= beam.layers[0].pairs:
            where += f", behind pair {pair}"
    kind = "hot" if patch.error_percent > 0 else "cold"
    return (
        f"a {kind} patch of {patch.area_mm2:.0f} mm2{in_sector(patch.gantry_deg)}, "
        f"off by up to {abs(patch.error_percent):.0f}% of the peak at {where}"
    )
