"""The figures by which a study compares its runs, and the words for their changes."""

from typing import NamedTuple

from mlcsim.study.factors import Quantity
from mlcsim.study.prose import capitalised
from mlcsim.study.schema import Threshold


class Metric(NamedTuple):
    """A number in a run's result.

    Attributes:
        key: Its column in the table.
        noun, unit: What it is called, and what it is measured in.
        noticeable: The least change that is reported.
        change_unit: "%" for a change relative to the baseline, and otherwise that of a difference.
        more, less: The words for a change of `{size}` in the runs that `{sample}` names.
    """

    key: str
    noun: str
    unit: str
    noticeable: float
    change_unit: str
    more: str = "raises the {noun} by {size}"
    less: str = "lowers the {noun} by {size}"

    @property
    def title(self) -> str:
        """The noun with the unit, for an axis or a column."""
        is_plain = not self.unit or self.noun.endswith(self.unit)
        return capitalised(self.noun if is_plain else f"{self.noun} ({self.unit})")

    @property
    def is_relative(self) -> bool:
        """Whether a change is given in percent of the baseline."""
        return self.change_unit == "%" and self.unit != "%"


class Event(NamedTuple):
    """A yes or no in a run's result, with the words for `{runs}` that gain it and that lose it."""

    key: str
    gained: str
    lost: str


TIME = Metric(
    "delivery_time_s",
    "delivery time",
    "s",
    1.0,
    "%",
    "makes {sample} {size} slower",
    "makes {sample} {size} quicker",
)
MU = Metric("tnmu", "total MU", "MU", 1.0, "%", "needs {size} more MU", "needs {size} fewer MU")
SEGMENTS = Metric(
    "ns", "segment count", "", 1.0, "%", "needs {size} more segments", "needs {size} fewer segments"
)
GAMMA = Metric("planar_gamma_pass_percent", "planar gamma pass rate", "%", 0.5, "points")
METRICS = (
    TIME,
    MU,
    SEGMENTS,
    GAMMA,
    Metric(
        "mean_error_percent",
        "mean fluence error",
        "%",
        0.1,
        "points",
        "raises the mean fluence by {size}",
        "lowers the mean fluence by {size}",
    ),
    Metric("planar_rms_percent", "planar RMS error", "%", 0.1, "points"),
    Metric("rms_leaf_error_mm", "RMS leaf error", "mm", 0.05, "mm"),
)

RAN = Event("ran", "makes {runs} possible", "makes {runs} impossible")
EVENTS = (
    RAN,
    Event("interlocked", "trips an interlock in {runs}", "clears the interlock of {runs}"),
    Event("passed", "makes {runs} pass", "makes {runs} fail"),
    Event("on_target", "puts {runs} on target", "puts {runs} off target"),
)
THRESHOLD_EVENTS = (
    RAN,
    Event("passed", "lets {runs} pass somewhere in the range", "makes {runs} fail at both ends"),
    Event("passes_at_both_ends", "makes {runs} pass at both ends", "makes {runs} fail at an end"),
)


def threshold_metric(search: Threshold) -> Metric:
    """Return the metric of a threshold. The other figures of such runs are not comparable."""
    key = Quantity(search.key)
    change_unit = "points" if key.unit == "%" else key.unit
    return Metric("threshold", f"threshold of {key.noun}", key.unit, search.step, change_unit)
