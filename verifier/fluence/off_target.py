"""Saying how far a fluence is off target, why, and what would help."""

from typing import NamedTuple

from verifier.fluence.planar import PlanarComparison

_FIT_TO_THE_HEAD = "sequence with --method best, which fits the plan to this head"


class Cause(NamedTuple):
    """A cause in the words of a sentence, and what a user can do about it."""

    words: str
    remedy: str


CAUSES = {
    "resampling": Cause(
        "detail in the map that is finer than the leaves",
        "try --method best, or a machine with narrower leaves",
    ),
    "stratification": Cause("rounding to levels", "use more --levels, or --method best"),
    "sequencer": Cause(
        "the plan itself",
        "check its MU and that it is the plan for this map, or sequence with --method best",
    ),
    "dynamics": Cause("the machine's motion", "check the leaves, the gantry and the beam's timing"),
    "transmission": Cause("leakage through the leaves", _FIT_TO_THE_HEAD),
    "leaf_tips": Cause("leakage through the rounded leaf tips", _FIT_TO_THE_HEAD),
    "tongue_groove": Cause("tongue and groove", _FIT_TO_THE_HEAD),
    "mu": Cause("the number of MU", "find out what ended the beam"),
    "aim": Cause("the beam's direction", "check its gantry, collimator and couch angles"),
}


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
    mean = round(planar.mean_error_percent, 1) + 0.0
    return f"mean fluence {mean:+.1f}%, planar gamma {planar.gamma_pass_percent:.1f}%"


def in_sector(gantry_deg: tuple[float, float] | None) -> str:
    """Return words to append for a sector of an arc, or nothing for a whole beam."""
    if gantry_deg is None:
        return ""
    low, high = (round(angle) % 360 for angle in gantry_deg)
    return f" between gantry {low} and {high}"
