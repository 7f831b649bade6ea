"""What a machine's log says about a beam, besides the positions of its axes."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import NamedTuple

from mlc_model.arrays import Floats


class LogFormat(StrEnum):
    """The kinds of log that can be read."""

    TRAJECTORY_LOG = "trajectory log"
    DYNALOG = "DynaLog"
    TRF = "TRF"


class CouchErrors(NamedTuple):
    """The largest errors of the couch top while the beam was on.

    Attributes:
        offset_mm: Its distance from its set point. This is large on a healthy machine too, where
            the plan has no couch position.
        slip_mm: How far it moved other than as its set point did.
        tilt_deg: The error of its pitch or roll.
    """

    offset_mm: float
    slip_mm: float
    tilt_deg: float


@dataclass(frozen=True, eq=False)
class LogRecord:
    """The facts of one logged beam. MU are in percent where the log has no absolute MU.

    Attributes:
        format: The kind of log.
        ordered_mu: The MU that the machine set out to give in this log, if the log says.
        start_mu: The MU of this beam that were given before the log began. It is above 0 only
            where the log takes up a beam part way.
        later_mu: The MU of beams that the log lists after this one, and that never started.
        mu_resolution: How far the logged total may be from the true one through rounding alone.
        fault: Whether the machine ended the delivery on a fault.
        imaging: Whether this is the exposure of an image, and no treatment.
        by_gantry_angle: Whether the log has no meter, so that its MU only stand for the angle
            that the gantry has turned. A DynaLog of an arc is like that.
        has_couch: Whether the log records the couch angle.
        control_point: For each sample, the plan's control point that the machine had reached,
            counted from 0 in this beam. A trajectory log gives fractions. None if not recorded.
        logged_at: The local date and time in the log's header, if it has one.
        serial: The machine's serial number in the log's header, if it has one.
        has_plan: Whether `match_log` has attached the beam's plan.
        couch: The errors of the couch top, if the log records them.
        couch_may_be_mirrored: Whether the log's scale leaves it open if the couch angle is IEC
            61217's, or 360 less that.
    """

    format: LogFormat
    ordered_mu: float | None = None
    start_mu: float = 0.0
    later_mu: float = 0.0
    mu_resolution: float = 0.0
    fault: bool = False
    imaging: bool = False
    by_gantry_angle: bool = False
    has_couch: bool = True
    control_point: Floats | None = None
    logged_at: datetime | None = None
    serial: int | None = None
    has_plan: bool = False
    couch: CouchErrors | None = None
    couch_may_be_mirrored: bool = False
