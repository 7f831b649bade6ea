"""What a tripped interlock reports."""

from mlc_model.delivery import Violation
from simulator.motion import Motion
from simulator.servo import Outcome


def breach(motion: Motion, outcome: Outcome, culprit: int) -> Violation:
    """Describe leaves that collided, or one that left its range."""
    position, drives, leaf_at = motion.position, motion.drives, motion.beam.leaf_at
    if outcome == Outcome.COLLISION:
        left, right = drives.keep_apart[culprit]
        overlap = float(position[left] - position[right])
        cause = f"{leaf_at(left)} ran {overlap:.2f} mm past {leaf_at(right)}"
        return _interlock(motion, left, overlap, 0.0, cause)
    value = float(position[culprit])
    limit = float(min(max(value, drives.lowest[culprit]), drives.highest[culprit]))
    cause = f"{leaf_at(culprit)} reached {value:.2f} mm, beyond its limit of {limit:g} mm"
    return _interlock(motion, culprit, value, limit, cause)


def endless_hold(motion: Motion, axis: int) -> Violation:
    """Describe a leaf that does not come into tolerance."""
    controller, error = motion.machine.controller, motion.error_mm(axis)
    cause = (
        f"{motion.beam.leaf_at(axis)} stayed {error:.2f} mm from its set point through a hold of "
        f"{controller.hold_timeout_s:g} s"
    )
    return _interlock(motion, axis, error, controller.tolerance_mm, cause)


def _interlock(motion: Motion, axis: int, value: float, limit: float, cause: str) -> Violation:
    beam, given = motion.beam, motion.record.expected[motion.now, -1]
    return Violation(
        "interlock",
        beam.number,
        motion.control_point,
        beam.leaf_at(axis).pair,
        value,
        limit,
        f"{cause}; the beam ended at {given:.2f} of {beam.total_mu:.2f} MU",
    )
