"""Limits on the errors of a delivery's axes, on its holds, and on missing MU."""

from collections.abc import Iterator
from math import inf
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field, field_validator

from mlc_io.schema import Limit, Settings
from mlc_model.arrays import Floats
from mlc_model.log_record import LogFormat
from verifier.limits import beside_limit
from verifier.tracking.axes import NARROW_FIELD_MM, Tracking

OFF = "off"
"""How results show a limit of `inf`, which JSON cannot hold. It is accepted as input too."""

Ceiling = Annotated[float, Field(ge=0)]
"""A bound that may be 0 or `inf`."""


class TrackingCriteria(Settings):
    """The criteria for axes, holds and missing MU, which docs/logs.md explains.

    A limit on an axis that is None takes the usual value for the kind of log, and does not apply
    to a simulated delivery. A limit that is set applies to both.
    """

    max_leaf_error_mm: Limit | None = None
    max_leaf_p95_mm: Limit | None = None
    max_jaw_error_mm: Limit | None = None
    max_gantry_error_deg: Limit | None = None
    max_collimator_error_deg: Limit | None = None
    max_couch_error_deg: Limit | None = None
    max_couch_offset_deg: Limit | None = None
    max_couch_slip_mm: Limit | None = None
    max_holds: int | float | None = None
    max_held_s: Ceiling | None = None
    max_missing_mu_percent: Limit = 1.0
    max_set_point_offset_mm: Limit | None = None

    @field_validator("*", mode="before")
    @classmethod
    def _off_is_no_limit(cls, value: Any) -> Any:
        return inf if isinstance(value, str) and value.strip().lower() == OFF else value

    @field_validator("max_holds")
    @classmethod
    def _whole_or_off(cls, value: float | None) -> float | None:
        if value is None or value == inf:
            return value
        if not (value >= 0 and value % 1 == 0):
            raise ValueError("it should be a whole number of 0 or more, or inf")
        return int(value)


class _Limits(NamedTuple):
    max_leaf_error_mm: float = 3.5
    max_leaf_p95_mm: float = 3.5
    max_jaw_error_mm: float = 1.0
    max_gantry_error_deg: float = 1.0
    max_collimator_error_deg: float = 1.0
    max_couch_error_deg: float = 1.0
    max_couch_offset_deg: float = 5.0
    max_couch_slip_mm: float = 2.0
    max_set_point_offset_mm: float = 1.0


_USUAL_LIMITS = {
    LogFormat.TRAJECTORY_LOG: _Limits(),
    # A Clinac lets a leaf fall 5 mm behind in an arc, and logs its jaws in whole millimetres.
    # Its positions are those at the leaf plane, which a plain factor takes only roughly to the plan's.
    LogFormat.DYNALOG: _Limits(
        max_leaf_error_mm=5.0, max_jaw_error_mm=2.0, max_set_point_offset_mm=2.0
    ),
    LogFormat.TRF: _Limits(max_jaw_error_mm=2.0),
}
_MOVING_ELEKTA = _Limits(
    max_leaf_error_mm=10.0,
    max_jaw_error_mm=6.0,
    max_gantry_error_deg=3.0,
    max_set_point_offset_mm=2.0,
)
"""The first three are about twice the 4.3 mm, 3.1 mm and 1.5 degrees that a healthy arc reached.

A TRF holds no set points. They are the sum of a position and an error, which are read apart.
"""

_AXIS_CHECKS = {
    "max_leaf_p95_mm": ("the 95th percentile of leaf error", "p95_leaf_error_mm", "mm"),
    "max_jaw_error_mm": ("the jaw error", "max_jaw_error_mm", "mm"),
    "max_gantry_error_deg": ("the gantry error", "max_gantry_error_deg", "deg"),
    "max_collimator_error_deg": ("the collimator error", "max_collimator_error_deg", "deg"),
    "max_couch_error_deg": ("the couch error", "max_couch_error_deg", "deg"),
    "max_couch_offset_deg": ("the couch's turn from the plan", "max_couch_offset_deg", "deg"),
    "max_couch_slip_mm": ("the couch's slip during the beam", "max_couch_slip_mm", "mm"),
}
"""For each criterion, the words for what it limits, that figure of `Tracking`, and its unit."""

_NOT_AS_PLANNED = ". The log's own set points differ from the plan's"
_NARROW_FIELD_LEAF_MM = 1.0
_SAME_ORDER_MU = 0.6
"""A machine may round a plan's MU to a whole number."""

_MOVING = 1.0
"""An axis whose set point spans more mm or degrees than this is a moving one."""


def applied_limits(tracking: Tracking, criteria: TrackingCriteria) -> dict[str, float]:
    """Return the limits on a beam's axes by key: those that are set, and else the usual ones."""
    given = {key: value for key in _Limits._fields if (value := getattr(criteria, key))}
    return _usual_limits(tracking) | given


def missed_tracking(tracking: Tracking, criteria: TrackingCriteria) -> Iterator[str]:
    """Yield a sentence for each of these criteria that a beam misses."""
    yield from _unfinished(tracking, criteria)
    limits = applied_limits(tracking, criteria)
    if "max_leaf_error_mm" in limits:
        yield from _leaves_astray(tracking, limits["max_leaf_error_mm"])
    if "max_set_point_offset_mm" in limits:
        yield from _set_points_astray(tracking, limits["max_set_point_offset_mm"])
    for key, (what, figure, unit) in _AXIS_CHECKS.items():
        if key in limits and _exceeds(value := getattr(tracking, figure), limits[key]):
            sentence = f"{what} is {beside_limit(value, limits[key], f' {unit}')}"
            if tracking.from_set_points.get(figure, value) < value - limits[key] / 2:
                sentence += _NOT_AS_PLANNED
            yield sentence
    holds = tracking.delivery.holds
    if criteria.max_holds is not None and holds > criteria.max_holds:
        yield f"the number of holds is {holds}; the limit is {criteria.max_holds}"
    if criteria.max_held_s is not None and _exceeds(tracking.held_s, criteria.max_held_s):
        yield f"the beam was held for {beside_limit(tracking.held_s, criteria.max_held_s, ' s')}"


def tracking_warnings(tracking: Tracking) -> Iterator[str]:
    """Say so where a beam's fluence is left out of its verdict."""
    if tracking.is_narrow_field:
        yield (
            f"beam {tracking.delivery.planned.number}: the field is at most {NARROW_FIELD_MM:g} mm "
            "wide, so it is judged by its leaf positions and not by its fluence"
        )


def _exceeds(value: float | None, limit: float) -> bool:
    # Logs hold 32-bit numbers, which must not tip a value at the limit over it.
    return value is not None and value > limit + 1e-4


def _usual_limits(tracking: Tracking) -> dict[str, float]:
    """Return the limits for this kind of log; a simulated delivery has none."""
    record, expected = tracking.delivery.record, tracking.delivery.expected
    if record is None:
        return {}
    limits = _USUAL_LIMITS[record.format]._asdict()
    if record.format == LogFormat.TRF and tracking.delivery.planned.is_dynamic:
        limits["max_leaf_error_mm"] = _MOVING_ELEKTA.max_leaf_error_mm
        limits["max_set_point_offset_mm"] = _MOVING_ELEKTA.max_set_point_offset_mm
        if _moves(expected.y_jaws_mm, tracking):
            limits["max_jaw_error_mm"] = _MOVING_ELEKTA.max_jaw_error_mm
        if _moves(expected.gantry_deg, tracking):
            limits["max_gantry_error_deg"] = _MOVING_ELEKTA.max_gantry_error_deg
    if tracking.is_narrow_field:
        limits["max_leaf_error_mm"] = _NARROW_FIELD_LEAF_MM
    return limits


def _moves(set_points: Floats | None, tracking: Tracking) -> bool:
    if set_points is None or not len(tracking.leaves.samples):
        return False
    return bool(np.ptp(set_points[tracking.leaves.samples], axis=0).max() > _MOVING)


def _leaves_astray(tracking: Tracking, limit_mm: float) -> Iterator[str]:
    """Name the leaf furthest from its set point or, failing that, from the plan."""
    delivery = tracking.delivery
    if _exceeds(tracking.leaves.max_mm, limit_mm):
        leaf = delivery.leaf_name(int(tracking.leaves.max_by_leaf.argmax()))
        size = beside_limit(tracking.leaves.max_mm, limit_mm, " mm")
        yield f"the largest error of {leaf} is {size}"
    elif _exceeds(offset_mm := tracking.max_leaf_offset_mm, limit_mm):
        assert tracking.plan_offsets is not None and offset_mm is not None
        leaf = delivery.leaf_name(
            int(tracking.plan_offsets[delivery.actual.layout.leaves].argmax())
        )
        size = beside_limit(offset_mm, limit_mm, " mm", " from the plan")
        yield f"{leaf} is up to {size}{_NOT_AS_PLANNED}"


def _set_points_astray(tracking: Tracking, limit_mm: float) -> Iterator[str]:
    """Name the leaf that the machine was told to put furthest from the plan."""
    offsets_mm = tracking.set_point_offsets_mm
    if offsets_mm is not None and _exceeds(float(offsets_mm.max()), limit_mm):
        leaf = tracking.delivery.leaf_name(int(offsets_mm.argmax()))
        size = beside_limit(float(offsets_mm.max()), limit_mm, " mm", " from the plan")
        yield f"the set points of {leaf} are up to {size}"


def _unfinished(tracking: Tracking, criteria: TrackingCriteria) -> Iterator[str]:
    """Yield what a log itself says was left undone."""
    record, given_mu = tracking.delivery.record, tracking.delivery.actual.total_mu
    if record is None:
        return
    if record.fault:
        yield "the machine ended the delivery on a fault"
    ordered_mu, planned_mu = record.ordered_mu, tracking.delivery.planned.total_mu
    # Where the log's order is the plan's, the limit on the MU error has already had its say.
    if ordered_mu and not (record.has_plan and abs(ordered_mu - planned_mu) < _SAME_ORDER_MU):
        missing_mu = ordered_mu - given_mu
        allowed_mu = max(criteria.max_missing_mu_percent / 100 * ordered_mu, record.mu_resolution)
        if _exceeds(abs(missing_mu), allowed_mu):
            unit = "%" if tracking.delivery.in_percent else " MU"
            yield (
                f"the machine gave {given_mu:.1f}{unit} of the {ordered_mu:.1f}{unit} ordered; "
                f"the limit is {criteria.max_missing_mu_percent:g}% more or less"
            )
    if record.later_mu and criteria.max_missing_mu_percent < 100:
        yield f"{record.later_mu:.1f} MU that the log lists after this beam were never started"
