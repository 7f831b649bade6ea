"""Judging a portal image against the image that its beam should give."""

from collections.abc import Iterator, Mapping
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from machine_profiles.lookup import MachineLike, load_machine
from machine_profiles.machine import Machine
from machine_profiles.panel import OFF_AXIS_STEP_MM, Panel
from mlc_model.arrays import Bools, Floats
from mlc_model.errors import InputError, located
from mlc_model.plan import Beam
from mlc_model.portal_image import PortalImage
from verifier.fluence.patches import largest_group
from verifier.fluence.planar_gamma import gamma_failures, gamma_values
from verifier.portal.criteria import ImageCriteria
from verifier.portal.overlay import FIELD_SHARE, Overlay, leaf_shift_mm, overlay, window_around
from verifier.portal.prediction import own_panel, with_leaves
from verifier.portal.recorded import (
    ImagedBeam,
    imaged_beam,
    named_beam,
    other_collimator,
    other_gantry,
)
from verifier.portal.registration import PIXEL_MM, Offset
from verifier.portal.result import ImageComparison

_USUAL_SHIFT_MM = 2.0
"""A panel sags by about 1 mm, and a jaw may be off by as much."""
_UNPLACED_SHIFT_MM = 3.5
_WHOLE_FIELD_SHARE = 0.99
_MOST_BEYOND_CALIBRATION = 0.1
_THINNEST_PATCH_PIXELS = 3
"""A thinner line is a fault of the panel: no leaf's shadow is that sharp."""

CriteriaLike = ImageCriteria | Mapping[str, Any] | None


class _Patch(NamedTuple):
    """Adjoining pixels that are plainly wrong, with the place and size of their worst error."""

    area_mm2: float = 0.0
    x_mm: float = 0.0
    y_mm: float = 0.0
    error_percent: float = 0.0


class _Figures(NamedTuple):
    gamma_pass_percent: float
    mean_error_percent: float | None
    offset: Offset
    leaf_shift_mm: float
    patch: _Patch


def compare_image(
    image: PortalImage, beam: Beam, machine: MachineLike, criteria: CriteriaLike = None
) -> ImageComparison:
    """Predict a beam's portal image, and judge the measured one by gamma, mean and position.

    The image is shifted and turned to fit, within the criteria's limits, and fails if it needs more.
    Where it records other jaws than the beam's, its own are used. Raw counts are scaled to the
    prediction, so only their shape is judged. The result says when either was done.

    Args:
        image: From `read_image`, taken with nothing in the beam.
        beam: A beam of a plan, or the `actual` beam of a logged or simulated delivery.
        machine: A profile, best with a `[panel]` from `calibrate_panel`. If it has none for the
            beam's energy, a typical panel is used.
        criteria: Changes to the keys of `ImageCriteria`, such as `{"gamma_percent": 2}`.

    Raises:
        InputError: The image was taken at another energy, most of the field misses the panel, or
            the collimator turns during the beam.
    """
    machine, criteria = load_machine(machine), parse_criteria(criteria)
    imaged = imaged_beam(image, beam)
    beam = imaged.beam
    own = own_panel(machine, beam)
    panel = with_leaves(own or Panel(), machine, beam)
    if criteria.max_shift_mm is None:
        is_placed = image.positioned or panel.axis_mm is not None
        shift_mm = _USUAL_SHIFT_MM if is_placed else _UNPLACED_SHIFT_MM
        criteria = criteria.model_copy(update={"max_shift_mm": shift_mm})

    laid = overlay(image, beam, machine, panel)
    assert criteria.max_shift_mm is not None
    allowed = laid.offset.limited(criteria.max_shift_mm, criteria.max_turn_deg)
    measured = laid.measured(allowed, by_shape=not image.calibrated)
    judged = _judged(measured, laid.predicted, criteria)
    peak = float(laid.predicted.max())
    rows, columns = window = window_around(judged)
    measured, predicted, judged = measured[window], laid.predicted[window], judged[window]
    x_mm, y_mm = laid.x_mm[columns], laid.y_mm[rows]

    filled = np.nan_to_num(measured)
    distance_pixels = criteria.gamma_distance_mm / PIXEL_MM
    gamma = gamma_values(
        predicted, filled, judged, criteria.gamma_percent / 100 * peak, distance_pixels
    )
    mean_error_percent = 100 * float(filled[judged].mean() / predicted[judged].mean() - 1)
    figures = _Figures(
        100 * float(np.mean(gamma[judged] <= 1)),
        mean_error_percent if image.calibrated else None,
        laid.offset,
        leaf_shift_mm(laid, beam),
        _largest_patch(filled / peak, predicted / peak, judged, x_mm, y_mm, criteria),
    )
    caveats = dict(_caveats(image, imaged, machine, laid))
    return ImageComparison(
        gamma_pass_percent=figures.gamma_pass_percent,
        mean_error_percent=figures.mean_error_percent,
        shift_mm=(laid.offset.x_mm, laid.offset.y_mm),
        turn_deg=laid.offset.turn_deg,
        patch_mm2=figures.patch.area_mm2,
        on_panel_percent=100 * laid.on_panel_share,
        typical_panel=own is None,
        failures=tuple(_failures(image, imaged, figures, criteria)),
        caveats=tuple(caveats),
        notes=(*caveats.values(), *_record_notes(image, beam, panel)),
        measured=measured,
        predicted=predicted,
        gamma=gamma,
        x_edges_mm=np.append(x_mm, x_mm[-1] + PIXEL_MM) - PIXEL_MM / 2,
        y_edges_mm=np.append(y_mm, y_mm[-1] + PIXEL_MM) - PIXEL_MM / 2,
        image=image,
        beam=beam,
        machine=machine,
        criteria=criteria,
    )


def parse_criteria(criteria: CriteriaLike) -> ImageCriteria:
    """Return validated criteria, which are the defaults for None."""
    if isinstance(criteria, ImageCriteria):
        return criteria
    if criteria is not None and not isinstance(criteria, Mapping):
        raise InputError(
            f"a {type(criteria).__name__} holds no criteria for an image; give "
            "a table such as {'gamma_percent': 2}"
        )
    with located("criteria"):
        return ImageCriteria.parse(criteria or {})


def _judged(measured: Floats, predicted: Floats, criteria: ImageCriteria) -> Bools:
    """Return the pixels above the cutoff, less those from which gamma would search off the panel."""
    reach = ceil(criteria.gamma_distance_mm / PIXEL_MM)
    well_on_panel = ndimage.minimum_filter(np.isfinite(measured), 2 * reach + 1)
    cutoff = criteria.gamma_cutoff_percent / 100 * predicted.max()
    judged: Bools = well_on_panel & (np.fmax(measured, predicted) > cutoff)
    if not predicted[judged].any():
        raise InputError("no pixel on the panel is above the cutoff; lower gamma_cutoff_percent")
    return judged


def _largest_patch(
    measured: Floats,
    predicted: Floats,
    judged: Bools,
    x_mm: Floats,
    y_mm: Floats,
    criteria: ImageCriteria,
) -> _Patch:
    """Return the largest patch between two images that are shares of the predicted peak.

    Gamma is taken both ways, since either way alone misses a narrow stripe in one of the images.
    """
    test = judged, criteria.patch_percent / 100, criteria.gamma_distance_mm / PIXEL_MM
    failing = gamma_failures(predicted, measured, *test) | gamma_failures(
        measured, predicted, *test
    )
    failing = ndimage.binary_opening(failing, np.ones((_THINNEST_PATCH_PIXELS,) * 2))
    if not failing.any():
        return _Patch()
    largest = largest_group(failing)
    error = np.where(largest, measured - predicted, 0.0)
    row, column = np.unravel_index(np.abs(error).argmax(), error.shape)
    area_mm2 = float(largest.sum()) * PIXEL_MM**2
    return _Patch(area_mm2, x_mm[column], y_mm[row], 100 * error[row, column])


def _failures(
    image: PortalImage, imaged: ImagedBeam, figures: _Figures, criteria: ImageCriteria
) -> Iterator[str]:
    assert criteria.max_shift_mm is not None
    if why := other_collimator(image, imaged.beam, criteria.max_turn_deg):
        yield f"the image is of another beam, or the collimator was wrong: {why}"
    if figures.gamma_pass_percent < criteria.min_gamma_pass_percent:
        yield (
            f"{figures.gamma_pass_percent:.2f}% of the pixels pass gamma, and "
            f"{criteria.min_gamma_pass_percent:g}% must"
        )
    mean_percent = figures.mean_error_percent
    if mean_percent is not None and abs(mean_percent) > criteria.max_mean_error_percent:
        yield (
            f"the mean is {abs(mean_percent):.2f}% {'above' if mean_percent > 0 else 'below'} the "
            f"prediction; the limit is {criteria.max_mean_error_percent:g}%"
        )
    offset, patch = figures.offset, figures.patch
    if offset.distance_mm > criteria.max_shift_mm:
        yield (
            f"the field fits best with a shift of {offset.distance_mm:.2f} mm (x {offset.x_mm:+z.1f}, "
            f"y {offset.y_mm:+z.1f}); the limit is {criteria.max_shift_mm:g} mm"
        )
    elif abs(figures.leaf_shift_mm) > criteria.max_shift_mm:
        yield (
            f"the leaves' pattern within the jaws fits best with a shift of "
            f"{figures.leaf_shift_mm:+.1f} mm; the limit is {criteria.max_shift_mm:g} mm"
        )
    if imaged.jaw_shift_mm > criteria.max_shift_mm:
        yield (
            f"the image's jaws are shifted by {imaged.jaw_shift_mm:.1f} mm from the beam's; the limit "
            f"is {criteria.max_shift_mm:g} mm"
        )
    if imaged.jaw_difference_mm > criteria.max_jaw_difference_mm:
        yield (
            f"a jaw is {imaged.jaw_difference_mm:.1f} mm from the beam's; the limit is "
            f"{criteria.max_jaw_difference_mm:g} mm"
        )
    if abs(offset.turn_deg) > criteria.max_turn_deg:
        yield (
            f"the field fits best with a turn of {offset.turn_deg:+.2f} degrees; the limit is "
            f"{criteria.max_turn_deg:g}"
        )
    if patch.area_mm2 > criteria.max_patch_mm2:
        yield (
            f"a patch of {patch.area_mm2:.0f} mm2 is {'hot' if patch.error_percent > 0 else 'cold'}, by "
            f"{abs(patch.error_percent):.0f}% of the peak at x {patch.x_mm:z.0f}, y {patch.y_mm:z.0f} mm"
        )


def _caveats(
    image: PortalImage, imaged: ImagedBeam, machine: Machine, laid: Overlay
) -> Iterator[tuple[str, str]]:
    """Yield each limit on what the verdict shows, in a few words and in a sentence."""
    beam = imaged.beam
    panel = own_panel(machine, beam)
    if not image.calibrated:
        yield (
            "by shape only",
            (
                "the image holds raw counts, so only its shape is compared; an error in MU, and most of "
                "one in the leaf gap, would not show"
            ),
        )
    if panel is None:
        yield (
            "typical panel",
            (
                f"{machine.name} has no [panel] for {machine.energy_of(beam)}, so a typical 6 MV panel is "
                "assumed; fit yours with 'mlcsim calibrate --image'"
            ),
        )
    else:
        if image.calibrated and "panel.gain" in machine.assumed:
            yield (
                "assumed gain",
                (
                    "the panel's gain was not fitted, since that needs images in CU; the mean may be off"
                ),
            )
        if (beyond := _share_beyond_calibration(laid, panel)) > _MOST_BEYOND_CALIBRATION:
            yield (
                "partly uncalibrated",
                (
                    f"{beyond:.0%} of the field is further from the axis than the panel was calibrated; "
                    "calibrate it with a larger open field"
                ),
            )
    if imaged.jaw_changes:
        yield "other jaws than the beam's", "; ".join(imaged.jaw_changes)
    if laid.on_panel_share < _WHOLE_FIELD_SHARE:
        yield (
            "part of the field only",
            (f"{1 - laid.on_panel_share:.0%} of the field misses the panel, and is not judged"),
        )
    if not machine.mlc.carries(beam):
        yield "another machine's leaves", f"{machine.name} does not have the leaves of this beam"
    if beam.unmodelled:
        yield "not all modelled", f"the prediction leaves out the {', '.join(beam.unmodelled)}"


def _share_beyond_calibration(laid: Overlay, panel: Panel) -> float:
    """Return the share of the field beyond the last off-axis ratio. A lone ratio holds everywhere."""
    reach_mm = OFF_AXIS_STEP_MM * (len(panel.off_axis_ratios) - 1) or np.inf
    radius_mm = np.hypot(laid.x_mm, laid.y_mm[:, None])
    return float(np.mean(radius_mm[laid.predicted > FIELD_SHARE * laid.predicted.max()] > reach_mm))


def _record_notes(image: PortalImage, beam: Beam, panel: Panel) -> Iterator[str]:
    if named_beam(image) not in (None, beam.number):
        yield f"the image refers to beam {image.beam_number}, and is compared with beam {beam.number}"
    if why := other_gantry(image, beam):
        yield why
    if image.collimator_deg is None:
        yield "the image states no collimator angle, so the beam's is assumed"
    yield from image.notes
    if not image.positioned and panel.axis_mm is not None:
        yield "the shift counts from where the panel stood when it was calibrated"
