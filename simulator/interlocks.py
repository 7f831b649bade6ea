"""What a tripped interlock reports."""

from functools import partial

import numpy as np

from mlc_model.delivery import Violation
from mlc_model.leaf_names import leaf_name
from mlc_model.plan import POSITION_SLACK_MM
from simulator.motion import SimulatedMotion


def breach(motion: SimulatedMotion) -> Violation:
    """Describe the first leaves that collided or, if none did, the first that left its range."""
    position, drives = motion.position, motion.drives
    name = partial(leaf_name, motion.beam, maker=motion.machine.maker)
    for left, right in drives.opposed.tolist():
        overlap = float(position[left] - position[right])
        if overlap > POSITION_SLACK_MM:
            cause = f"{name(left)} ran {overlap:.2f} mm past {name(right)}"
            return interlock(motion, cause, left, overlap, 0.0)
    allowed = np.clip(position, drives.lowest, drives.highest)
    leaf = int(np.argmax(np.abs(position - allowed) > POSITION_SLACK_MM))
    value, limit = float(position[leaf]), float(allowed[leaf])
    cause = f"{name(leaf)} reached {value:.2f} mm, beyond its limit of {limit:g} mm"
    return interlock(motion, cause, leaf, value, limit)


def endless_hold(motion: SimulatedMotion, axis: int) -> Violation:
    """Describe a leaf that does not come into tolerance."""
    controller, error = motion.machine.controller, float(motion.leaf_errors_mm[axis])
    name = leaf_name(motion.beam, axis, motion.machine.maker)
    cause = (
        f"{name} stayed {error:.2f} mm from its set point through a hold of "
        f"{controller.hold_timeout_s:g} s"
    )
    return interlock(motion, cause, axis, error, controller.tolerance_mm)


def interlock(
    motion: SimulatedMotion,
    cause: str,
    axis: int | None = None,
    value: float | None = None,
    limit: float | None = None,
) -> Violation:
    """Describe an interlock at the last sample. `axis` is the leaf at fault, if there is one."""
    beam = motion.beam
    return Violation(
        rule="interlock",
        beam=beam.number,
        control_point=motion.control_point,
        leaf=None if axis is None else beam.leaf_at(axis).pair,
        value=value,
        limit=limit,
        message=f"{cause}; the beam ended at {motion.mu:.2f} of {beam.total_mu:.2f} MU",
    )
