"""Finding the beam of which a portal image was taken."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from machine_profiles.panel import Panel
from mlc_model.angles import apart_deg
from mlc_model.errors import InputError
from mlc_model.plan import Beam, Plan
from mlc_model.portal_image import PortalImage
from verifier.portal.overlay import overlay
from verifier.portal.prediction import own_panel, with_leaves
from verifier.portal.recorded import (
    SAME_GANTRY_DEG,
    imaged_beam,
    named_beam,
    other_collimator,
    other_energy,
)
from verifier.portal.registration import scale_and_level

_OTHER_COLLIMATOR_DEG = 5.0
"""Within this, an image may be of the beam, and fails. Beyond it, it is of another."""
_WEIGHT_OF_SCALE = 0.02
"""Small, so that the MU decide only between beams of one shape."""
_FAVOUR_OF_NUMBER = 0.8
"""Another plan may count its beams otherwise, so a number decides only between beams that look alike."""


class OtherBeamError(InputError):
    """An image is of none of the beams that were offered."""


class BeamMatch(NamedTuple):
    """An image's beam, and what the user should know of how it was found."""

    beam: Beam
    notes: tuple[str, ...]


def match_image(
    image: PortalImage,
    plans: Sequence[Plan],
    machine: Machine,
    among: Collection[int] | None = None,
) -> BeamMatch:
    """Return the beam of an image. `among` limits the choice to the beams of those numbers.

    The plan's UID and the beam's number settle it, where the image has both. Otherwise the energy
    and the collimator angle must agree. Then the gantry angle and the jaws narrow the choice as far
    as they can, and last the picture itself decides, with the number's help.

    Raises:
        OtherBeamError: The image is of none of the beams.
    """
    own_plans = [plan for plan in plans if plan.uid and plan.uid == image.plan_uid]
    beams = [beam for plan in own_plans or plans for beam in plan.beams]
    beams = [beam for beam in beams if not among or beam.number in among]
    if not beams:
        raise OtherBeamError("the image's plan has none of the beams that are asked for")
    number = named_beam(image)
    if own_plans and number is not None:
        for beam in beams:
            if beam.number == number:
                return BeamMatch(beam, ())
        listed = " or ".join(str(beam.number) for beam in beams)
        raise OtherBeamError(f"the image is of beam {number} of the plan, not of beam {listed}")

    def why_not(beam: Beam) -> str | None:
        return other_energy(image, beam) or other_collimator(image, beam, _OTHER_COLLIMATOR_DEG)

    possible = [beam for beam in beams if not why_not(beam)]
    if not possible:
        raise OtherBeamError(f"the image is of no beam of this plan: {why_not(beams[0])}")
    signs: tuple[Callable[[Beam], bool], ...] = (
        lambda beam: _starts_or_ends_at_gantry(image, beam),
        lambda beam: _has_recorded_jaws(image, beam),
    )
    for agrees in signs:
        if len(possible) > 1:
            possible = list(filter(agrees, possible)) or possible

    notes = []
    if image.plan_uid and not own_plans and all(plan.uid for plan in plans):
        notes.append("the image refers to another plan's UID, as it does when a copy was delivered")
    if len(possible) == 1:
        return BeamMatch(possible[0], tuple(notes))

    def cost(beam: Beam) -> float:
        favour = _FAVOUR_OF_NUMBER if beam.number == number else 1.0
        return favour * _unlikeness(image, beam, machine)

    notes.append(
        f"the image does not name a beam of this plan; of {len(possible)}, this one looks most like it"
    )
    return BeamMatch(min(possible, key=cost), tuple(notes))


def _starts_or_ends_at_gantry(image: PortalImage, beam: Beam) -> bool:
    """An arc passes through many angles, so only its ends tell it from another beam."""
    return image.gantry_deg is not None and any(
        apart_deg(image.gantry_deg, end_deg) <= SAME_GANTRY_DEG
        for end_deg in beam.gantry_deg[[0, -1]]
    )


def _has_recorded_jaws(image: PortalImage, beam: Beam) -> bool:
    try:
        return not imaged_beam(image, beam).jaw_changes
    except InputError:
        return False


def _unlikeness(image: PortalImage, beam: Beam, machine: Machine) -> float:
    """Return the RMS of what a beam's prediction leaves unexplained, as a share of the image's."""
    try:
        beam = imaged_beam(image, beam).beam
        panel = with_leaves(own_panel(machine, beam) or Panel(), machine, beam)
        laid = overlay(image, beam, machine, panel)
    except InputError:
        return np.inf
    measured = laid.sampler.values(laid.x_mm, laid.y_mm, laid.offset)
    seen = np.isfinite(measured)
    measured, predicted = measured[seen], laid.predicted[seen]
    scale, level = scale_and_level(measured, predicted)
    if scale <= 0:
        return np.inf
    unexplained = np.std(measured - scale * predicted - level) / np.std(measured)
    return float(unexplained + (_WEIGHT_OF_SCALE * abs(np.log(scale)) if image.calibrated else 0.0))
