"""How closely each axis of a delivery kept to where it should have been, and what MU are missing."""

from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from mlc_model.angles import signed_deg
from mlc_model.arrays import Floats
from mlc_model.axes import Axis
from mlc_model.delivery import Activity, BeamDelivery
from mlc_model.log_record import LogFormat
from verifier.metrics.delivery import LeafErrors
from verifier.tracking.plan_offsets import offsets_from_plan

NARROW_FIELD_MM = 5.0
"""The fluence of a field no wider than this is mostly the rounding of its leaves' positions."""

FIGURES = (
    "p95_leaf_error_mm",
    "max_leaf_offset_mm",
    "max_jaw_error_mm",
    "max_gantry_error_deg",
    "max_collimator_error_deg",
    "max_couch_error_deg",
    "max_couch_offset_deg",
    "max_couch_slip_mm",
    "held_s",
    "ordered_mu",
    "missing_mu",
    "max_set_point_offset_mm",
)
"""The properties of `Tracking` that results and tables hold."""


class Tracking:
    """The errors of a beam's axes while the beam was on; docs/logs.md defines them.

    An error is measured from the machine's set point. For a log that is matched to its plan, the
    errors of jaws, gantry and collimator are measured from the plan too, and the larger counts.
    A figure is None where the delivery has no such axis, or nothing to compare it with.
    """

    def __init__(self, delivery: BeamDelivery, leaves: LeafErrors) -> None:
        self.delivery = delivery
        self.leaves = leaves

    @property
    def p95_leaf_error_mm(self) -> float:
        """The 95th percentile of the error of the leaves that move, or of all if none does."""
        return self.leaves.p95_mm

    @property
    def max_leaf_offset_mm(self) -> float | None:
        """The furthest that a leaf which shapes the field was from the plan."""
        if self.plan_offsets is None or not self.delivery.planned.layers:
            return None
        return float(self.plan_offsets[self.delivery.actual.layout.leaves].max())

    @property
    def max_set_point_offset_mm(self) -> float | None:
        """The furthest that the set point of a leaf which shapes the field was from the plan."""
        offsets_mm = self.set_point_offsets_mm
        return None if offsets_mm is None else float(offsets_mm.max())

    @property
    def max_jaw_error_mm(self) -> float | None:
        """The largest error of any jaw."""
        return self._with_plan_offset("max_jaw_error_mm", self.delivery.actual.layout.jaws)

    @property
    def max_gantry_error_deg(self) -> float | None:
        """The largest error of the gantry angle."""
        return self._with_plan_offset("max_gantry_error_deg", self._column(Axis.GANTRY))

    @property
    def max_collimator_error_deg(self) -> float | None:
        """The largest error of the collimator angle."""
        return self._with_plan_offset("max_collimator_error_deg", self._column(Axis.COLLIMATOR))

    @cached_property
    def from_set_points(self) -> dict[str, float]:
        """The three figures above as measured from the set points alone, if the axis exists."""
        errors = {
            "max_gantry_error_deg": self._angle_error(Axis.GANTRY),
            "max_collimator_error_deg": self._angle_error(Axis.COLLIMATOR),
        }
        actual, expected = self.delivery.actual, self.delivery.expected
        jaw_errors = [
            float(np.abs(positions - set_points)[self.leaves.samples].max(initial=0.0))
            for positions, set_points in (
                (actual.x_jaws_mm, expected.x_jaws_mm),
                (actual.y_jaws_mm, expected.y_jaws_mm),
            )
            if positions is not None and set_points is not None
        ]
        if jaw_errors:
            errors["max_jaw_error_mm"] = max(jaw_errors)
        return errors

    @property
    def max_couch_error_deg(self) -> float | None:
        """The furthest that the couch's angle, pitch or roll was from its set point."""
        if not self._has_couch:
            return None
        record = self.delivery.record
        tilt_deg = record.couch.tilt_deg if record and record.couch else 0.0
        return max(self._angle_error(Axis.COUCH), tilt_deg)

    @property
    def max_couch_slip_mm(self) -> float | None:
        """How far the couch top moved during the beam, other than as its set point did."""
        record = self.delivery.record
        return record.couch.slip_mm if record and record.couch else None

    @property
    def max_couch_offset_deg(self) -> float | None:
        """The furthest that the couch angle was from the plan, as image guidance may turn it."""
        if self.plan_offsets is None or not self._has_couch:
            return None
        return float(self.plan_offsets[self._column(Axis.COUCH)].max())

    @property
    def held_s(self) -> float:
        """The time for which the beam was held."""
        return float(np.diff(self.delivery.time_s) @ (self.delivery.activity == Activity.HOLD))

    @property
    def ordered_mu(self) -> float | None:
        """The MU of the plan or, for a log without one, those that the log says were ordered."""
        record = self.delivery.record
        if record is None or record.has_plan:
            return self.delivery.planned.total_mu
        return record.ordered_mu

    @property
    def missing_mu(self) -> float | None:
        """The ordered less the delivered MU, which is negative if too many were given."""
        ordered_mu = self.ordered_mu
        return None if ordered_mu is None else ordered_mu - self.delivery.actual.total_mu

    @cached_property
    def plan_offsets(self) -> Floats | None:
        """Each axis's largest offset from the plan, for a log that is matched to one."""
        record = self.delivery.record
        if record is None or not record.has_plan:
            return None
        return offsets_from_plan(self.delivery, self.delivery.actual, self.leaves.samples)

    @cached_property
    def set_point_offsets_mm(self) -> Floats | None:
        """The same for each leaf's set points, if the plan has leaves."""
        record, expected = self.delivery.record, self.delivery.expected
        if record is None or not record.has_plan or not self.delivery.planned.layers:
            return None
        offsets = offsets_from_plan(self.delivery, expected, self.leaves.samples)
        return offsets[expected.layout.leaves]

    @cached_property
    def is_narrow_field(self) -> bool:
        """Whether this is a log of a field so narrow that its leaves are judged, not its fluence."""
        planned = self.delivery.planned
        if self.delivery.record is None or len(planned.layers) != 1:
            return False
        layer = planned.layers[0]
        widths_mm = layer.right_mm.max(axis=0) - layer.left_mm.min(axis=0)
        if planned.y_jaws_mm is not None:
            # A pair that a jaw all but covers is no part of the field.
            lowest, highest = planned.y_jaws_mm.min() + 1, planned.y_jaws_mm.max() - 1
            widths_mm = widths_mm[(layer.edges_mm[1:] > lowest) & (layer.edges_mm[:-1] < highest)]
        return bool(len(widths_mm) and widths_mm.max() <= NARROW_FIELD_MM)

    def by_leaf(self) -> list[dict[str, Any]]:
        """Return each leaf's pair, bank and layer, with its RMS, mean and largest error in mm."""
        errors, beam = self.leaves, self.delivery.actual
        figures = zip(errors.rms_by_leaf, errors.mean_by_leaf, errors.max_by_leaf, strict=True)
        return [
            asdict(beam.leaf_at(column))
            | {"rms_mm": float(rms), "mean_mm": float(mean), "max_mm": float(largest)}
            for column, (rms, mean, largest) in enumerate(figures)
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as JSON values. Only a log's have the errors of each leaf."""
        figures = {name: getattr(self, name) for name in FIGURES}
        return figures | {"leaf_errors": self.by_leaf() if self.delivery.record else None}

    @property
    def _has_couch(self) -> bool:
        return self.delivery.record is None or self.delivery.record.has_couch

    def _column(self, axis: Axis) -> slice:
        column = self.delivery.actual.layout.column(axis)
        return slice(column, column + 1)

    def _angle_error(self, axis: Axis) -> float:
        error_deg = self.delivery.actual.angle_deg(axis) - self.delivery.expected.angle_deg(axis)
        return float(np.abs(signed_deg(error_deg[self.leaves.samples])).max(initial=0.0))

    def _with_plan_offset(self, figure: str, columns: slice) -> float | None:
        """Return the larger of an error from the set point and the offset from the plan."""
        error, record = self.from_set_points.get(figure), self.delivery.record
        if error is not None and self.plan_offsets is not None:
            return max(error, float(self.plan_offsets[columns].max()))
        # A DynaLog has set points only for the leaves.
        return None if record and record.format == LogFormat.DYNALOG else error
