"""Holding what an image's file records of its beam against the beam that it is compared with."""

from dataclasses import replace
from math import hypot
from typing import NamedTuple

import numpy as np

from machine_profiles.energy import SAME_ENERGY_MV
from mlc_model.angles import apart_deg, wrapped_deg
from mlc_model.arrays import Floats
from mlc_model.axes import Axis
from mlc_model.errors import InputError
from mlc_model.plan import Beam
from mlc_model.portal_image import PortalImage

_SAME_JAW_MM = 0.5
"""Machines record their jaws to 1 mm or better, and a log's stray by less than this."""
SAME_GANTRY_DEG = 2.0
_STILL_COLLIMATOR_DEG = 1.0


class ImagedBeam(NamedTuple):
    """A beam with the jaws that its image records.

    Attributes:
        beam: That beam.
        jaw_changes: How those jaws differ from its own, in a sentence for each pair.
        jaw_difference_mm: The most that one jaw differs.
        jaw_shift_mm: How far both jaws of a pair lie to one side of the beam's. That is an offset of
            the field, and no edit of its size.
    """

    beam: Beam
    jaw_changes: tuple[str, ...]
    jaw_difference_mm: float
    jaw_shift_mm: float


class _ImagedJaws(NamedTuple):
    """One pair of jaws as `[point, 2]`, and its part of what `ImagedBeam` holds."""

    positions_mm: Floats | None
    change: str = ""
    difference_mm: float = 0.0
    shift_mm: float = 0.0


def imaged_beam(image: PortalImage, beam: Beam) -> ImagedBeam:
    """Return the beam with the image's jaws. Jaws that move stay, since an image has one position.

    Raises:
        InputError: The arguments are of other types, or the image cannot be predicted from this beam.
    """
    _require_predictable(image, beam)
    x = _imaged_jaws("X", image.x_jaws_mm, beam.x_jaws_mm, beam)
    y = _imaged_jaws("Y", image.y_jaws_mm, beam.y_jaws_mm, beam)
    return ImagedBeam(
        replace(beam, x_jaws_mm=x.positions_mm, y_jaws_mm=y.positions_mm),
        tuple(jaws.change for jaws in (x, y) if jaws.change),
        max(x.difference_mm, y.difference_mm),
        hypot(x.shift_mm, y.shift_mm),
    )


def _imaged_jaws(
    name: str, recorded_mm: tuple[float, float] | None, own_mm: Floats | None, beam: Beam
) -> _ImagedJaws:
    if recorded_mm is None:
        return _ImagedJaws(own_mm)
    at_every_point = np.tile(recorded_mm, (len(beam.mu), 1))
    if own_mm is None:
        return _ImagedJaws(at_every_point)
    with_beam_on = own_mm[beam.irradiated]
    moved_mm = recorded_mm - with_beam_on.mean(axis=0)
    if np.ptp(with_beam_on, axis=0).max() > _SAME_JAW_MM or np.abs(moved_mm).max() <= _SAME_JAW_MM:
        return _ImagedJaws(own_mm)
    change = (
        f"the image's {name} jaws are at {recorded_mm[0]:.1f} and {recorded_mm[1]:.1f} mm, and the "
        f"beam's at {with_beam_on[0, 0]:.1f} and {with_beam_on[0, 1]:.1f}; the image's are used"
    )
    less_mm, more_mm = sorted(np.abs(moved_mm).tolist())
    moved_one_way = moved_mm.prod() > 0
    return _ImagedJaws(at_every_point, change, more_mm, less_mm if moved_one_way else 0.0)


def named_beam(image: PortalImage) -> int | None:
    """Return the number of the image's beam. Some consoles write 0 for every beam, so that is none."""
    return image.beam_number or None


def other_energy(image: PortalImage, beam: Beam) -> str | None:
    """Return a sentence if the image was taken at another energy than the beam's."""
    if image.energy_mv is None or beam.energy_mv is None:
        return None
    if abs(image.energy_mv - beam.energy_mv) < SAME_ENERGY_MV:
        return None
    return (
        f"it was taken at {image.energy_mv:g} MV, and beam {beam.number} has {beam.energy_mv:g} MV"
    )


def other_collimator(image: PortalImage, beam: Beam, most_deg: float) -> str | None:
    """Return a sentence if the image's collimator angle is further than that from the beam's."""
    if image.collimator_deg is None:
        return None
    if apart_deg(image.collimator_deg, beam.collimator_deg) <= most_deg:
        return None
    return (
        f"it was taken at collimator {wrapped_deg(image.collimator_deg, 1):g}, and beam "
        f"{beam.number} has {wrapped_deg(beam.collimator_deg, 1):g}"
    )


def other_gantry(image: PortalImage, beam: Beam) -> str | None:
    """Return a sentence if the beam never comes to the image's gantry angle."""
    if image.gantry_deg is None:
        return None
    least, most = beam.gantry_deg.min(), beam.gantry_deg.max()
    if apart_deg(image.gantry_deg, (least + most) / 2) <= (most - least) / 2 + SAME_GANTRY_DEG:
        return None
    return (
        f"the image was taken at gantry {wrapped_deg(image.gantry_deg, 1):g}, where beam "
        f"{beam.number} never is"
    )


def _require_predictable(image: PortalImage, beam: Beam) -> None:
    if not isinstance(image, PortalImage):
        raise InputError(f"a {type(image).__name__} is no portal image; call read_image first")
    if not isinstance(beam, Beam):
        raise InputError(
            f"an image is predicted from a Beam, not a {type(beam).__name__}; pass plan.beams[0] "
            "or delivery.beams[0].actual"
        )
    if not beam.total_mu:
        raise InputError(f"beam {beam.number} gives no MU, so it has no image")
    if np.ptp(beam.angle_deg(Axis.COLLIMATOR)[beam.irradiated]) > _STILL_COLLIMATOR_DEG:
        raise InputError(
            f"the collimator of beam {beam.number} turns with the beam on, and such an image cannot "
            "be predicted"
        )
    if why := other_energy(image, beam):
        raise InputError(f"the image is of another beam: {why}")
