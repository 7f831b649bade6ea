"""One delivered beam, on the control points of its plan."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlc_model.angles import whole_turns_deg
from mlc_model.arrays import Bools, Floats, runs
from mlc_model.axes import ANGLE_SOURCES, Axis, AxisLayout
from mlc_model.delivery import BeamDelivery
from mlc_model.limits import MAX_POSITION_MM
from mlc_model.openings import pair_openings
from mlc_model.plan import STILL_MM, Beam
from verifier.logs.delivered.dose_path import DosePath
from verifier.logs.delivered.point_fit import PointFit, fit_near
from verifier.logs.delivered.spans import delivered_point_mu
from verifier.logs.resumption import is_short

_REACH_S = 0.5
_REACH_SHARE = 0.02
"""A span may end this far from its planned MU: by the dose of that time, and that share of all."""

_STEADY_LEAF_MM = 0.1
_STEADY_OTHER = 0.6
"""An axis that the plan holds still stays still, if it strayed by less than this RMS.

The second is for jaws and angles, in mm or degrees. A DynaLog gives its jaws in whole millimetres.
"""

_LEAST_TURN_SHARE = 0.01
"""Planning systems want an arc to turn in every interval; each keeps this share of its plan's turn."""


class DeliveredBeam(NamedTuple):
    """A beam as delivered, with what is needed to give it more control points.

    Attributes:
        beam: The result.
        planned: The plan at the same control points, with the same devices.
        path: The delivery, with those devices too.
        unrecorded: The axes that the delivery does not record.
        errors: For each interval, the squared error of the axes, summed over them and the MU.
    """

    beam: Beam
    planned: Beam
    path: DosePath
    unrecorded: Bools
    errors: Floats


def on_planned_points(delivery: BeamDelivery) -> DeliveredBeam:
    """Return a beam that gave dose, on those of its plan's control points that it reached."""
    planned, actual = _with_same_devices(_part_delivered(delivery), delivery.actual)
    path = DosePath.of(actual)
    top_mu_s = float((np.diff(actual.mu) / np.diff(delivery.time_s).clip(1e-6)).max())
    reach_mu = _REACH_S * top_mu_s + _REACH_SHARE * planned.total_mu
    point_mu = delivered_point_mu(planned, path, reach_mu)
    if _stopped_early(delivery):
        # The last segment may have run on into the MU of one that never began.
        last = int(np.searchsorted(point_mu, path.total_mu))
        planned, point_mu = planned.between(0, last), point_mu[: last + 1]
    return _fitted(planned, path, _unrecorded(delivery, planned.layout), point_mu)


def with_more_points(delivered: DeliveredBeam, most_points: int) -> DeliveredBeam | None:
    """Halve the intervals that hold the greater part of the error; None if none can be halved.

    A segment becomes two segments, so that a step-and-shoot beam stays one.
    """
    planned, point_mu = delivered.planned, delivered.beam.mu
    copies = np.ones(len(delivered.errors), np.int64)
    for first, last in runs(planned.beam_on):
        if _held_still(planned, first, last).all():
            copies[first:last] = 2
    worst_first = np.argsort(-delivered.errors)
    errors = delivered.errors[worst_first]
    is_needed = np.cumsum(errors) - errors < 0.75 * errors.sum()
    has_room = len(point_mu) + np.cumsum(copies[worst_first]) <= most_points
    halved = worst_first[is_needed & has_room]
    if not len(halved):
        return None
    points = np.arange(len(point_mu))
    places = np.sort(np.append(points, np.repeat(halved + 0.5, copies[halved])))
    point_mu = np.interp(places, points, point_mu)
    return _fitted(planned.at(places), delivered.path, delivered.unrecorded, point_mu)


def start_mu(delivery: BeamDelivery) -> float:
    """Return the plan's MU at which a delivery took its beam up."""
    record = delivery.record
    is_within_plan = record and record.has_plan and record.start_mu < delivery.planned.total_mu
    return record.start_mu if record and is_within_plan else 0.0


def uncrossed(beam: Beam) -> Beam:
    """Return a beam with its overlapping leaves and jaws shut; the beam itself if it has none."""
    axes = beam.all_axes().copy()
    _uncross(axes, beam)
    return beam if np.array_equal(axes, beam.all_axes()) else beam.with_axes(beam.mu, axes)


def _stopped_early(delivery: BeamDelivery) -> bool:
    reached_mu = start_mu(delivery) + delivery.actual.total_mu
    return bool(delivery.interlock) or is_short(
        reached_mu, delivery.planned.total_mu, delivery.record
    )


def _part_delivered(delivery: BeamDelivery) -> Beam:
    """Return the plan from where a delivery took it up to where it stopped."""
    planned, from_mu = delivery.planned, start_mu(delivery)
    first, last = 0.0, len(planned.mu) - 1.0
    if from_mu:
        first = float(planned.places_at_mu([from_mu], leaving=True)[0])
    if _stopped_early(delivery):
        last = float(planned.places_at_mu([from_mu + delivery.actual.total_mu])[0])
    return replace(planned.between(first, last), time_s=None, recipe=None)


def _with_same_devices(planned: Beam, actual: Beam) -> tuple[Beam, Beam]:
    """Return the plan and the delivery with the same axes, and with angles in the same turn.

    A device that the plan lacks is added if the log has it; leaves only if they came into the field.
    """
    if not planned.layers and not _leaves_in_field(actual):
        actual = replace(actual, layers=())
    planned, actual = _filled_in(planned, actual), _filled_in(actual, planned)
    axes = actual.all_axes()
    on, planned_on = np.argmax(actual.beam_on), np.argmax(planned.beam_on)
    for axis in ANGLE_SOURCES:
        off_deg = planned.angle_deg(axis)[planned_on] - actual.angle_deg(axis)[on]
        axes[:, actual.layout.column(axis)] += whole_turns_deg(off_deg)
    return planned, actual.with_axes(actual.mu, axes)


def _unrecorded(delivery: BeamDelivery, layout: AxisLayout) -> Bools:
    """Return the axes of which a log says nothing, and which therefore stay as planned."""
    actual, record = delivery.actual, delivery.record
    unrecorded = np.zeros(layout.count, bool)
    unrecorded[layout.jaws] = (
        np.abs(actual.axes(slice(1))[0, actual.layout.jaws]) >= MAX_POSITION_MM
    )
    unrecorded[layout.column(Axis.COUCH)] = record is not None and not record.has_couch
    return unrecorded


def _leaves_in_field(actual: Beam) -> bool:
    """Tell whether any leaf stood between the jaws with the beam on."""
    axes = actual.axes(np.flatnonzero(actual.irradiated))
    left_jaw, right_jaw = np.hsplit(axes[:, actual.layout.jaws_along], 2)
    for layer in range(len(actual.layers)):
        openings = pair_openings(actual, layer, axes)
        is_narrowed = openings.width_mm < right_jaw - left_jaw - STILL_MM
        if (is_narrowed & (openings.visible_mm > 0)).any():
            return True
    return False


def _filled_in(beam: Beam, other: Beam) -> Beam:
    """Return a beam with the devices that only the other has, standing still as at half its MU."""
    lacking = [name for name in ("x_jaws_mm", "y_jaws_mm") if getattr(beam, name) is None]
    lacking = [name for name in lacking if getattr(other, name) is not None]
    if other.layers and not beam.layers:
        lacking.append("layers")
    if not lacking:
        return beam
    there = other.at(other.places_at_mu(np.full(len(beam.mu), other.total_mu / 2)))
    return replace(beam, **{name: getattr(there, name) for name in lacking})


def _fitted(planned: Beam, path: DosePath, unrecorded: Bools, point_mu: Floats) -> DeliveredBeam:
    plan_axes = planned.all_axes()
    fit = fit_near(path, point_mu, counted=np.ptp(plan_axes, axis=0) > STILL_MM)
    axes = fit.axes.copy()
    _fill_undosed_points(axes, planned, fit.mu)
    for first, last in runs(planned.beam_on):
        still = _held_still(planned, first, last)
        _level(axes, fit, planned, first, last, still, always=bool(still.all()))
    still = _held_still(planned, 0, len(point_mu) - 1)
    still[planned.layout.leaves] = False
    _level(axes, fit, planned, 0, len(point_mu) - 1, still, always=False)
    _uncross(axes, planned)
    for axis in ANGLE_SOURCES:
        column = planned.layout.column(axis)
        reached_deg = np.append(path.start[:, column], path.end[:, column])
        _turn_as_planned(axes[:, column], plan_axes[:, column], reached_deg, fit.mu)
    errors = fit._replace(axes=axes).squared_errors[:, : planned.layout.gantry].sum(axis=1)
    axes[:, unrecorded] = plan_axes[:, unrecorded]
    beam = replace(planned.with_axes(fit.mu, axes), dose_rates_mu_min=planned.dose_rates_mu_min)
    return DeliveredBeam(beam, planned, path, unrecorded, errors)


def _held_still(planned: Beam, first: int, last: int) -> Bools:
    """Return the axes that the plan holds still from one control point to another."""
    return np.ptp(planned.all_axes(slice(first, last + 1)), axis=0) <= STILL_MM


def _is_dosed(point_mu: Floats) -> Bools:
    on = np.diff(point_mu) > 0
    return np.append(on, False) | np.append(False, on)


def _fill_undosed_points(axes: Floats, planned: Beam, point_mu: Floats) -> None:
    """Put the points that got no dose as planned, with the angles off by as much as nearby."""
    dosed, plan_axes = _is_dosed(point_mu), planned.all_axes()
    axes[~dosed] = plan_axes[~dosed]
    for axis in ANGLE_SOURCES:
        column = planned.layout.column(axis)
        off_deg = (axes - plan_axes)[dosed, column]
        axes[~dosed, column] += np.interp(np.flatnonzero(~dosed), np.flatnonzero(dosed), off_deg)


def _level(
    axes: Floats, fit: PointFit, planned: Beam, first: int, last: int, still: Bools, always: bool
) -> None:
    """Give the `still` axes their mean from one point to another, if they were steady or `always`."""
    given_mu = fit.mu[last] - fit.mu[first]
    if not given_mu:
        return
    mean = fit.moments.plain[first:last].sum(axis=0) / given_mu
    if not always:
        variance = fit.moments.squared[first:last].sum(axis=0) / given_mu - mean**2
        steady = np.full(len(mean), _STEADY_OTHER)
        steady[planned.layout.leaves] = _STEADY_LEAF_MM
        still = still & (variance < steady**2)
    axes[first : last + 1, still] = mean[still]


def _uncross(axes: Floats, planned: Beam) -> None:
    """Shut a pair of leaves or jaws that the fit, or a log's rounding, has made overlap."""
    layout = planned.layout
    pairs: list[tuple[slice | int, slice | int]] = [
        (layout.column(Axis.LEFT_JAW), layout.column(Axis.RIGHT_JAW)),
        (layout.column(Axis.LOWER_JAW), layout.column(Axis.UPPER_JAW)),
        *((layout.left_bank(k), layout.right_bank(k)) for k in range(len(planned.layers))),
    ]
    for low, high in pairs:
        middle = (axes[:, low] + axes[:, high]) / 2
        axes[:, low], axes[:, high] = (
            np.minimum(axes[:, low], middle),
            np.maximum(axes[:, high], middle),
        )


def _turn_as_planned(
    angle_deg: Floats, planned_deg: Floats, reached_deg: Floats, point_mu: Floats
) -> None:
    """Keep an angle within the range that it reached, and turning only the way that its plan does."""
    dosed = _is_dosed(point_mu)
    angle_deg[dosed] = angle_deg[dosed].clip(reached_deg.min(), reached_deg.max())
    turns_deg = np.diff(planned_deg)
    if np.abs(turns_deg).max() <= STILL_MM:
        return
    for point, turn_deg in enumerate(turns_deg):
        direction = np.sign(turn_deg) if abs(turn_deg) > STILL_MM else 0.0
        onward_deg = direction * (angle_deg[point + 1] - angle_deg[point])
        onward_deg = max(onward_deg, _LEAST_TURN_SHARE * abs(turn_deg))
        angle_deg[point + 1] = angle_deg[point] + direction * onward_deg
