"""A row of a log review: the verdict and figures of one beam, or why a log has none."""

from dataclasses import dataclass, fields
from datetime import datetime
from enum import StrEnum
from typing import Any

import numpy as np

from mlc_model.angles import wrapped_deg
from mlc_model.leaf_names import vendor_name
from mlc_model.log_record import LogFormat
from verifier.report import BeamReport
from verifier.tracking.axes import FIGURES as TRACKING_FIGURES

_REPORT_FIGURES = (
    "delivered_mu",
    "ns",
    "delivery_time_s",
    "holds",
    "gamma_pass_percent",
    "planar_gamma_pass_percent",
    "rms_leaf_error_mm",
    "max_leaf_error_mm",
)
NAME_COLUMNS = ("file", "plan_file")
NO_PLAN_FAILURE = "none of the plans has this log's leaf and jaw positions"


class Status(StrEnum):
    """What became of a beam or a log. Only the first counts as a pass."""

    PASSED = "passed"
    FAILED = "failed"
    NO_PLAN = "no plan"
    """The beam followed its set points, but plans were given and it is of none of them."""
    DAMAGED = "damaged"
    NOT_JUDGED = "not judged"
    """The file was read, but does not fit the named machine or met an error in mlcsim."""


@dataclass(frozen=True, slots=True)
class BeamRow:
    """One beam of a review; docs/logs.md and docs/metrics.md define the figures.

    `log` and `plan` are numbers, which count the files from 1 in the order of their paths. `file`
    and `plan_file` are None unless names were asked for. `resumed_in` lists the later logs that
    hold the rest of an interrupted beam. `gantry_turn_deg` is positive for a clockwise arc. A
    figure that the log cannot give is None.
    """

    log: int
    status: Status
    logged_at: datetime | None = None
    format: str | None = None
    beam: int | None = None
    plan: int | None = None
    resumed_in: tuple[int, ...] = ()
    delivered_mu: float | None = None
    ordered_mu: float | None = None
    missing_mu: float | None = None
    missing_percent: float | None = None
    gantry_start_deg: float | None = None
    gantry_stop_deg: float | None = None
    collimator_deg: float | None = None
    couch_deg: float | None = None
    ns: int | None = None
    delivery_time_s: float | None = None
    holds: int | None = None
    held_s: float | None = None
    gamma_pass_percent: float | None = None
    planar_gamma_pass_percent: float | None = None
    rms_leaf_error_mm: float | None = None
    p95_leaf_error_mm: float | None = None
    max_leaf_error_mm: float | None = None
    worst_leaf: str | None = None
    worst_leaf_rms_mm: float | None = None
    max_leaf_offset_mm: float | None = None
    max_jaw_error_mm: float | None = None
    max_gantry_error_deg: float | None = None
    max_collimator_error_deg: float | None = None
    max_couch_error_deg: float | None = None
    max_couch_offset_deg: float | None = None
    max_couch_slip_mm: float | None = None
    failures: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    file: str | None = None
    plan_file: str | None = None
    max_set_point_offset_mm: float | None = None
    gantry_turn_deg: float | None = None
    worst_leaf_vendor_name: str | None = None

    @property
    def passed(self) -> bool:
        """Whether the beam was judged, and met every criterion."""
        return self.status == Status.PASSED

    @property
    def mu_error_percent(self) -> float | None:
        """The MU given less those ordered. A DynaLog has no meter, only shares of its own beam."""
        if self.missing_percent is None or self.format == LogFormat.DYNALOG:
            return None
        return -self.missing_percent

    @property
    def label(self) -> str:
        """The words by which a person can find this row's log and beam."""
        text = f"log {self.log}"
        if known := [str(each) for each in (self.file, self.logged_at) if each]:
            text += f" ({', '.join(known)})"
        return text if self.beam is None else f"{text}, beam {self.beam}"

    def to_dict(self) -> dict[str, Any]:
        """Return the row as JSON values."""
        values = {name: getattr(self, name) for name in COLUMNS}
        values["logged_at"] = self.logged_at.isoformat(" ") if self.logged_at else None
        return values


COLUMNS = ("log", "passed", *(field.name for field in fields(BeamRow) if field.name != "log"))


def beam_figures(beam: BeamReport, absolute_mu: bool) -> dict[str, Any]:
    """Return the fields of a BeamRow that come from a beam's verification."""
    tracking, delivery = beam.tracking, beam.delivery
    figures = {name: getattr(beam, name) for name in _REPORT_FIGURES}
    figures |= {name: getattr(tracking, name) for name in TRACKING_FIGURES if name in COLUMNS}
    if tracking.ordered_mu and tracking.missing_mu is not None:
        figures["missing_percent"] = 100 * tracking.missing_mu / tracking.ordered_mu
    if not absolute_mu:
        figures |= dict.fromkeys(("delivered_mu", "ordered_mu", "missing_mu"))
    if tracking.is_narrow_field:
        figures |= dict.fromkeys(("gamma_pass_percent", "planar_gamma_pass_percent"))

    expected, steps = delivery.expected, delivery.timed_steps
    angles = {
        "gantry_start_deg": expected.gantry_deg[steps.start],
        "gantry_stop_deg": expected.gantry_deg[steps.stop],
        "collimator_deg": expected.collimator_deg,
    }
    if delivery.record and delivery.record.has_couch:
        angles["couch_deg"] = expected.couch_deg
    figures |= {name: wrapped_deg(float(angle), 1) for name, angle in angles.items()}
    figures["gantry_turn_deg"] = round(
        float(angles["gantry_stop_deg"] - angles["gantry_start_deg"]), 1
    )

    by_leaf = tracking.leaves.rms_by_leaf
    worst = int(np.argmax(by_leaf))
    return figures | {
        "status": Status.PASSED if beam.passed else Status.FAILED,
        "beam": beam.number,
        "worst_leaf": str(delivery.actual.leaf_at(worst)),
        "worst_leaf_vendor_name": vendor_name(delivery.actual, worst, delivery.maker) or None,
        "worst_leaf_rms_mm": float(by_leaf[worst]),
        "failures": (
            *beam.failures,
            *(f"the plan breaks the rule '{v.rule}': {v.message}" for v in beam.violations),
        ),
    }
