"""The samples of any machine's log, in the form that all readers share."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from mlc_model.angles import wrapped_deg
from mlc_model.arrays import Bools, Floats
from mlc_model.axes import AxisLayout
from mlc_model.errors import InputError

MILLENNIUM_120 = ((10, 10.0), (40, 5.0), (10, 10.0))


class BeamNeverOnError(InputError):
    """A log holds no dose. `ordered_mu` is what it should have held: 0 in a log of kV imaging."""

    def __init__(self, ordered_mu: float = 0.0) -> None:
        message = "the beam is never on in this log, so there is no delivery to judge"
        if ordered_mu:
            message += f"; {ordered_mu:g} MU were ordered"
        super().__init__(message)
        self.ordered_mu = ordered_mu


@dataclass(frozen=True, eq=False)
class Track:
    """A log's samples in DICOM's axes.

    Attributes:
        period_s: The time between samples.
        edges_mm: The leaf edges of each MLC layer.
        mu: The MU given up to each sample.
        expected_mu: The MU that the controller expected by then.
        expected: The set points, laid out as `Beam.all_axes` returns them.
        actual: The positions, in the same layout.
        withheld: The samples at which the controller did not want the beam.
        held: Those of them that are unplanned holds, if the log tells these apart.
        interrupted: Those of them at which the delivery was interrupted, if the log says.
        control_point: The plan's control point at each sample, if the log says.
        segment_end_mu: The MU at which the current segment should end, if the log says.
        metered: False where the MU are a stand-in and say nothing of the dose rate.
        x_jaws: Whether the machine has jaws along the leaves' travel.
        y_jaws: Whether it has jaws across it.
        jitter_mm: How far the set point of an axis that stands still may wander.
        unsampled_s: The time up to each sample in which the log took no samples, if there is any.
    """

    period_s: float
    edges_mm: tuple[Floats, ...]
    mu: Floats
    expected_mu: Floats
    expected: Floats
    actual: Floats
    withheld: Bools
    held: Bools | None = None
    interrupted: Bools | None = None
    control_point: Floats | None = None
    segment_end_mu: Floats | None = None
    metered: bool = True
    x_jaws: bool = True
    y_jaws: bool = True
    jitter_mm: float = 0.15
    unsampled_s: Floats | None = None

    @property
    def layout(self) -> AxisLayout:
        """The names of the columns of `expected` and `actual`."""
        return layout_of(self.edges_mm)

    @property
    def time_s(self) -> Floats:
        """The time of each sample, from 0."""
        time_s = np.arange(len(self.mu), dtype=np.float64) * self.period_s
        if self.unsampled_s is not None:
            time_s += self.unsampled_s - self.unsampled_s[0]
        return time_s

    def __getitem__(self, samples: slice) -> Self:
        cut: dict[str, Any] = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                cut[field.name] = value[samples]
        return replace(self, **cut)


def leaf_edges(*groups: tuple[int, float]) -> Floats:
    """Return centred edges for groups of (count, width in mm)."""
    edges = np.cumsum([0.0, *(width for count, width in groups for _ in range(count))])
    return edges - edges[-1] / 2


def layout_of(edges_mm: tuple[Floats, ...]) -> AxisLayout:
    """Return the layout of a machine whose layers have these leaf edges."""
    return AxisLayout(tuple(len(edges) - 1 for edges in edges_mm))


def from_varian_scale(angle_deg: Floats) -> Floats:
    """Return an angle of Varian's scale, which runs the other way from 180, in IEC 61217's.

    The same sum turns an IEC angle into Varian's.
    """
    return wrapped_deg(180 - angle_deg)
