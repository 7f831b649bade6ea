"""Step-and-shoot beams that were written with one control point for each segment.

The standard needs two points for a segment, and reads one as sliding motion. matRad and PortPy
write K + 1 points for K segments all the same: matRad puts a segment's aperture at the point where
its MU start, and PortPy at the point where they end.
"""

from enum import Enum

import numpy as np
from pydicom.dataset import Dataset

from mlc_io.plans.rtplan_devices import X_JAWS, Y_JAWS, Stated
from mlc_model.errors import InputError
from mlc_model.plan import Beam

_PORTPY_ELEMENTS = 3
"""After the first, PortPy's points hold only an index, a weight and the positions."""

SLIDING_REMARK = (
    "leaves move while MU is given, so this is replayed as sliding motion. If it was meant as "
    "step-and-shoot, with K + 1 control points for K segments as matRad and PortPy write them, "
    "pass --as-segments"
)


class Layout(Enum):
    """Which of a segment's two ends holds its aperture, by the program that writes it so."""

    AT_START = "matRad"
    AT_END = "PortPy"


def could_be_segments(beam: Beam) -> bool:
    """Return whether leaves move at a fixed gantry angle, with MU between all control points."""
    return bool(beam.is_dynamic and beam.beam_on.all() and not beam.is_arc)


def marked_layout(beam: Beam, points: list[Dataset], stated: Stated) -> Layout | None:
    """Return the layout whose marks the control points bear, if any."""
    if not could_be_segments(beam):
        return None
    if not stated[-1]:
        return Layout.AT_START
    restates_jaws = all(X_JAWS in point and Y_JAWS in point for point in stated)
    jaws_stand = not np.ptp(beam.axes()[:, beam.layout.jaws], axis=0).any()
    is_bare = all(len(point) == _PORTPY_ELEMENTS for point in points[1:])
    if restates_jaws and jaws_stand and is_bare and len(points) > 2:
        return Layout.AT_END
    return None


def repeated_end(beam: Beam) -> Layout | None:
    """Return the layout that a repeated aperture at just one end of the beam points to."""
    axes = beam.axes()
    first_repeats = np.array_equal(axes[0], axes[1])
    last_repeats = np.array_equal(axes[-2], axes[-1])
    if first_repeats == last_repeats:
        return None
    return Layout.AT_END if first_repeats else Layout.AT_START


def as_step_and_shoot(beam: Beam, layout: Layout | None) -> tuple[Beam, str]:
    """Return the beam with one fixed aperture between each two points, and a remark saying so."""
    if layout is None:
        raise InputError(
            "nothing shows whether a segment's aperture is at its first or its last control point, "
            "so it may be true sliding motion; read it without --as-segments"
        )
    segments = np.arange(len(beam.mu) - 1)
    apertures = segments + 1 if layout is Layout.AT_END else segments
    mu = np.column_stack((beam.mu[:-1], beam.mu[1:])).ravel()
    stepped = beam.with_axes(mu, beam.all_axes(apertures.repeat(2)))
    return stepped, f"read as step-and-shoot, with the apertures where {layout.value} puts them"
