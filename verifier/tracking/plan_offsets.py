"""How far the axes of a logged beam were from its plan, as opposed to the machine's set points.

A machine that was given a wrong angle or a wrong leaf position follows it perfectly, so only the
plan can show the fault.
"""

import numpy as np

from mlc_model.angles import signed_deg, whole_turns_deg
from mlc_model.arrays import Floats, Ints
from mlc_model.axes import ANGLE_SOURCES
from mlc_model.compiled import kernel
from mlc_model.delivery import BeamDelivery
from mlc_model.limits import MAX_POSITION_MM
from mlc_model.log_record import LogFormat
from mlc_model.openings import shaping_leaves
from mlc_model.plan import Beam

_TIMING_S = {LogFormat.TRAJECTORY_LOG: 0.02, LogFormat.DYNALOG: 0.15, LogFormat.TRF: 0.15}
"""How far apart in time a log's meter and its positions may have been read."""

_OVERSHOOT_S = 0.15
"""How long a segment may run on into the MU of the next."""

_LEAST_OPENING_MM = 1.0


def offsets_from_plan(delivery: BeamDelivery, motion: Beam, samples: Ints) -> Floats:
    """Return the size of each axis's largest offset at those samples, as in `Beam.all_axes`.

    `motion` is the delivery's actual motion or its set points. A position is compared with all
    that the plan holds within the meter's uncertainty of its MU.
    A leaf counts only while it shapes the field, since machines park the others as they like.
    An axis that the plan or the log lacks has an offset of 0.
    """
    record, actual, layout = delivery.record, delivery.actual, delivery.actual.layout
    assert record is not None
    if not len(samples):
        return np.zeros(layout.count)
    logged = motion.all_axes(samples)
    plan = _laid_out_as(delivery.planned, actual)
    angles = [layout.column(axis) for axis in ANGLE_SOURCES]
    mu = record.start_mu + actual.mu[samples]
    for column in angles:
        at_start = np.interp(mu[0], delivery.planned.mu, plan[:, column])
        plan[:, column] += whole_turns_deg(logged[0, column] - at_start)

    top_mu_s = (np.diff(actual.mu) / np.diff(delivery.time_s).clip(1e-6)).max()
    timing_s = _TIMING_S[record.format] if delivery.planned.is_dynamic else _OVERSHOOT_S
    slack_mu = record.mu_resolution + top_mu_s * timing_s
    nearest = _nearest_planned(logged, mu, plan, delivery.planned.mu, slack_mu)
    is_stepped = record.format == LogFormat.TRAJECTORY_LOG and not delivery.planned.is_dynamic
    if is_stepped and motion is delivery.expected:
        leaves = layout.leaves
        nearest[:, leaves] = _nearest_segment(
            logged[:, leaves], mu, plan[:, leaves], delivery.planned, slack_mu
        )
    offsets = logged - nearest
    offsets[:, angles] = signed_deg(offsets[:, angles])
    jaws = np.abs(np.stack((logged[:, layout.jaws], nearest[:, layout.jaws])))
    offsets[:, layout.jaws] *= (jaws < MAX_POSITION_MM).all(axis=0)
    if delivery.planned.layers:
        shaping = shaping_leaves(actual, logged, _LEAST_OPENING_MM)
        shaping |= shaping_leaves(actual, nearest, _LEAST_OPENING_MM)
        offsets[:, layout.leaves] *= shaping
    else:
        offsets[:, layout.leaves] = 0.0
    return np.abs(offsets).max(axis=0)


def _laid_out_as(planned: Beam, logged: Beam) -> Floats:
    """Return the plan's axes, with columns of zeros for the leaves if it uses none."""
    axes = planned.all_axes()
    if planned.layers:
        return axes
    return np.hstack((np.zeros((len(axes), logged.leaf_count)), axes))


def _nearest_segment(
    logged: Floats, logged_mu: Floats, plan: Floats, planned: Beam, slack_mu: float
) -> Floats:
    """Return the leaves of the segment that each sample is most like, of those around its MU.

    A position between two segments is that of neither, so their range would hide a wrong leaf.
    """
    nearest, least_mm = logged.copy(), np.full(len(logged), np.inf)
    logged_mu = logged_mu.clip(0.0, planned.total_mu)
    for start in np.flatnonzero(planned.beam_on):
        from_mu, to_mu = planned.mu[start] - slack_mu, planned.mu[start + 1] + slack_mu
        around = np.flatnonzero((from_mu <= logged_mu) & (logged_mu <= to_mu))
        distance_mm = np.abs(logged[around] - plan[start]).sum(axis=1)
        is_nearer = distance_mm < least_mm[around]
        nearest[around[is_nearer]] = plan[start]
        least_mm[around[is_nearer]] = distance_mm[is_nearer]
    return nearest


@kernel
def _nearest_planned(
    logged: Floats, logged_mu: Floats, plan: Floats, plan_mu: Floats, slack_mu: float
) -> Floats:
    """Return each logged position, clipped to the range that the plan spans around its MU."""
    nearest = np.empty_like(logged)
    low, high = np.empty(plan.shape[1]), np.empty(plan.shape[1])
    for sample in range(len(logged)):
        from_mu = min(max(logged_mu[sample] - slack_mu, 0.0), plan_mu[-1])
        to_mu = min(logged_mu[sample] + slack_mu, plan_mu[-1])
        low[:], high[:] = np.inf, -np.inf
        for point in range(max(np.searchsorted(plan_mu, from_mu), 1), len(plan_mu)):
            start_mu, end_mu = plan_mu[point - 1], plan_mu[point]
            if start_mu > to_mu:
                break
            if end_mu == start_mu:
                continue
            for at_mu in (max(from_mu, start_mu), min(to_mu, end_mu)):
                share = (at_mu - start_mu) / (end_mu - start_mu)
                for axis in range(plan.shape[1]):
                    start = plan[point - 1, axis]
                    position = start + share * (plan[point, axis] - start)
                    low[axis] = min(low[axis], position)
                    high[axis] = max(high[axis], position)
        for axis in range(plan.shape[1]):
            nearest[sample, axis] = min(max(logged[sample, axis], low[axis]), high[axis])
    return nearest
