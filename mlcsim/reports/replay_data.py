"""A beam's motion, as the replay in the report reads it. `script/motion.js` is the other half."""

from typing import Any

import numpy as np

from mlc_model.arrays import Ints
from mlc_model.axes import Axis
from mlc_model.delivery import Activity, BeamDelivery
from mlc_model.leaf_names import vendor_name
from mlcsim.reports.marks import Mark
from mlcsim.reports.moments import beam_on_s, control_point_times, dose_rate
from mlcsim.reports.packing import pack, packed_bytes
from verifier.metrics.delivery import LeafErrors
from verifier.metrics.plan import segments
from verifier.report import BeamReport
from verifier.tracking.criteria import applied_limits

# Positions are rounded to these many mm, and angles to these many degrees.
_SET_POINT_STEP = 0.01
_DEVIATION_STEP = 0.001
_TIME_STEP_S = 1e-5
_LOG_RATE_WINDOW_S = 0.25
_FEWEST_SAMPLES = 200
_MOST_POSITIONS = 12_000_000
"""A browser opens a beam of this many positions (samples times axes) in about a second."""


def replay_data(
    beam: BeamReport, errors: LeafErrors, marks: list[Mark], from_log: bool, budget_bytes: float
) -> dict[str, Any]:
    """Return a beam's motion as JSON values: every sample, or as many as the budget holds."""
    delivery = beam.delivery
    count = len(delivery.time_s)
    # A log's meter counts in coarse steps, which would show as flutter in the dose rate.
    window_s = _LOG_RATE_WINDOW_S if from_log else 0.0
    stride = 1 + count * delivery.actual.layout.count // _MOST_POSITIONS
    while True:
        samples = _kept_samples(delivery, marks, stride)
        motion = _motion(delivery, errors, samples, window_s)
        excess = packed_bytes(motion) / budget_bytes
        if excess <= 1 or count // stride <= _FEWEST_SAMPLES:
            break
        stride = int(np.ceil(stride * max(excess, 1.25)))

    grid = beam.comparison.target
    leaves = range(delivery.actual.leaf_count)
    largest_errors = np.abs(errors.mm).max(axis=0, initial=0)
    return {
        **motion,
        **_stages(beam),
        "recordedSamples": count,
        "leafAxis": delivery.actual.leaf_axis,
        "leafEdges": [layer.edges_mm.tolist() for layer in delivery.actual.layers],
        "vendorNames": [vendor_name(delivery.actual, leaf, delivery.maker) for leaf in leaves],
        "leafLimitMm": _leaf_limit_mm(beam),
        "otherAxes": [axis.name.lower() for axis in Axis],
        "field": {"x": grid.x_edges_mm[[0, -1]].tolist(), "y": grid.y_edges_mm[[0, -1]].tolist()},
        "plannedMu": beam.tracking.ordered_mu or beam.tnmu,
        "rmsErrors": errors.rms_by_leaf.round(3).tolist(),
        "largestErrors": largest_errors.round(3).tolist(),
        "marks": [
            [mark.kind, mark.text, round(mark.start_s, 5), round(mark.end_s, 5), mark.leaf]
            for mark in marks
        ],
    }


def simulated_rate_data(delivery: BeamDelivery) -> dict[str, Any]:
    """Return the dose rate of a simulation, to be drawn over that of a log."""
    rates, time_s = dose_rate(delivery)
    return {"time": pack(time_s, 1e-3), "rate": pack(np.append(rates, 0), 1.0)}


def _leaf_limit_mm(beam: BeamReport) -> float | None:
    """Return the error at which a leaf fails the verdict or, in a simulation, holds the beam."""
    limit_mm = applied_limits(beam.tracking, beam.planar.criteria).get("max_leaf_error_mm", np.inf)
    if beam.delivery.record is None and beam.machine:
        limit_mm = min(limit_mm, beam.machine.controller.tolerance_mm)
    return limit_mm if limit_mm < np.inf else None


def _kept_samples(delivery: BeamDelivery, marks: list[Mark], stride: int) -> Ints:
    """Return one sample in every `stride`, and those at which something starts or ends."""
    time_s = delivery.time_s
    regular = np.arange(0, len(time_s), stride)
    moments = np.array([(mark.start_s, mark.end_s) for mark in marks]).ravel() + beam_on_s(delivery)
    marked = np.searchsorted(time_s, moments - _TIME_STEP_S / 2).clip(max=len(time_s) - 1)
    switches = np.flatnonzero(np.diff(delivery.actual.beam_on)) + 1
    # A beam that flickers on and off must not undo the thinning.
    few = [extra for extra in (marked, switches) if len(extra) <= len(regular)]
    return np.unique(np.concatenate([regular, [len(time_s) - 1], *few]))


def _motion(
    delivery: BeamDelivery, errors: LeafErrors, samples: Ints, window_s: float
) -> dict[str, Any]:
    """Return the series of those samples. What describes a step stands at its first sample."""
    steps = samples.clip(max=len(delivery.activity) - 1)
    # Deviations are small, so they pack better than the actual positions would.
    set_points = delivery.expected.all_axes(samples).T
    deviations = delivery.actual.all_axes(samples).T - set_points
    # With the beam off, a log's set points jump ahead, and a leaf's distance from them is no error.
    watched = np.zeros(len(delivery.time_s), bool)
    watched[errors.samples] = True
    held = np.flatnonzero(delivery.activity == Activity.HOLD)
    watched[held] = watched[held + 1] = True
    rates, _ = dose_rate(delivery, window_s, samples)
    return {
        "time": pack(delivery.time_s[samples] - beam_on_s(delivery), _TIME_STEP_S),
        "mu": pack(delivery.actual.mu[samples], 1e-4),
        "rate": pack(np.append(rates, 0), 1.0),
        "activity": pack(delivery.activity[steps], 1.0),
        "limitingLeaf": pack(delivery.limiting_leaf[steps], 1.0),
        "watched": pack(watched[samples], 1.0),
        "setPoints": pack(set_points, _SET_POINT_STEP),
        "deviations": pack(deviations, _DEVIATION_STEP),
    }


def _stages(beam: BeamReport) -> dict[str, Any]:
    """Return when each segment or control point was reached, unless these are a log's samples."""
    delivery = beam.delivery
    times = control_point_times(delivery) - beam_on_s(delivery)
    if beam.ns is not None:
        name, times = "segment", times[segments(delivery.planned).first_point]
    elif np.array_equal(delivery.planned.mu, delivery.expected.mu):
        return {"stages": None}
    else:
        name = "control point"
    reached = pack(times[~np.isnan(times)], _TIME_STEP_S)
    return {"stages": {"name": name, "count": len(times), "times": reached}}
