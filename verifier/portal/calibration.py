"""Calibrating a portal imager from images of MLC fields and of open fields."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import Any, NamedTuple, TypeVar

import numpy as np

from machine_profiles.lookup import MachineLike, load_machine
from machine_profiles.machine import Machine
from machine_profiles.panel import FURTHEST_AXIS_MM, MOST_JAW_LEAKAGE, OFF_AXIS_STEP_MM, Panel
from mlc_model.arrays import Bools, Floats, centres
from mlc_model.errors import InputError, located
from mlc_model.plan import Beam
from mlc_model.portal_image import PortalImage, rotation
from simulator.fluence import Aperture, pixel_grid
from verifier.portal.comparison import compare_image
from verifier.portal.criteria import ImageCriteria
from verifier.portal.overlay import Overlay, overlay
from verifier.portal.panel_fit import Samples, fit_panel, leaf_keys_at_a_bound
from verifier.portal.prediction import (
    NO_LEAVES,
    ImagePredictor,
    behind_one_jaw_mu,
    with_leaves,
    within_reach,
)
from verifier.portal.recorded import imaged_beam, other_collimator
from verifier.portal.result import ImageComparison

CAUTION = (
    "a panel reads the leaves' gap (DLG) and transmission lower than a chamber in water does; never "
    "put its values in [mlc] or in a planning system"
)

_JAW_MARGIN_MM = 4.0
"""So much is left out on either side of a jaw, whose position is known only to about 1 mm."""
_MOST_PIXELS_AT_FULL_DETAIL = 10_000
_SHAPE_PIXEL_MM = 5.0
_LEAST_OPEN_MM2 = 50.0**2
_LEAST_SHUT_SHARE = 0.1
_LEAST_GAMMA_PERCENT = 70.0
"""An image that agrees less than this with a panel fitted to it is not of its beam."""
_FEWEST_LEAKAGE_PIXELS = 500
_PEAK_PERCENTILE = 99.9
_DECIMALS = 5
_USUAL_GAP_LESS_CHAMBERS_MM = (-1.5, 0.5)
_USUAL_GAIN = (0.8, 1.25)

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class PanelCalibration:
    """What `calibrate_panel` found.

    Attributes:
        machine: The profile that was given, with a new `panel` and nothing else changed.
        panel: That panel. Its `dosimetric_gap_mm` and `transmission` are those that it sees.
        comparisons: Each image against the fitted panel. This is no test of the fit; another
            plan's image is.
        notes: The caution about gap and transmission, and what the images could not show.
    """

    machine: Machine = field(repr=False)
    panel: Panel
    comparisons: tuple[ImageComparison, ...] = field(repr=False)
    notes: tuple[str, ...]


class _Pair(NamedTuple):
    """An image and its beam, which has the image's jaws."""

    image: PortalImage
    beam: Beam


def calibrate_panel(
    images: Iterable[tuple[PortalImage, Beam]], machine: MachineLike
) -> PanelCalibration:
    """Fit a profile's `[panel]` to portal images. The rest of the profile, `[mlc]` too, is kept.

    The fit takes the images as rightly delivered, so whatever was wrong with the leaf gap or the
    output on that day becomes part of the panel.

    Args:
        images: Pairs of an image and its beam, all of one energy. At least one must be shaped by
            the leaves, best by moving ones, and one must be an open field of 5 x 5 cm or more.
        machine: The profile to start from. A panel that it has already is replaced.

    Raises:
        InputError: One of the two kinds of image is missing, the energies differ, or an image does
            not show its beam. The message counts the images from 1.
    """
    numbered = {f"image {number}": pair for number, pair in enumerate(_as_pairs(images), 1)}
    return calibrate_named(numbered, load_machine(machine))


def calibrate_named(
    images: Mapping[str, tuple[PortalImage, Beam]], machine: Machine
) -> PanelCalibration:
    """Do as `calibrate_panel`, with the name by which messages call each image."""
    pairs = _for_each(images, lambda image, beam: _checked_pair(image, beam, machine))
    typical = _typical_panel(list(pairs.values()), machine)

    def laid_over(panel: Panel) -> tuple[list[Overlay], list[Samples]]:
        overlays = _for_each(pairs, lambda image, beam: overlay(image, beam, machine, panel))
        samples = [_samples(pairs[name], overlays[name], machine) for name in pairs]
        return list(overlays.values()), samples

    # The images are laid over the typical panel's prediction first, and then over the fitted one's.
    _, samples = laid_over(typical)
    typical = _with_rough_gain(typical, samples)
    panel = fit_panel(samples, typical, start=typical)
    overlays, samples = laid_over(panel)
    leakage = _jaw_leakage(list(pairs.values()), overlays, machine, panel)
    panel = fit_panel(samples, typical, start=panel.model_copy(update=leakage))

    table = panel.model_dump() | _axis(list(pairs.values()), overlays)
    unseen = [] if leakage else ["jaw_leakage"]
    if not any(pair.image.calibrated for pair in pairs.values()):
        unseen.append("gain")
    fitted = _with_panel(machine, table | {key: getattr(Panel(), key) for key in unseen}, unseen)
    comparisons = _for_each(images, lambda image, beam: _checked_comparison(image, beam, fitted))
    assert fitted.panel is not None
    notes = (CAUTION, *_notes(fitted.panel, machine, comparisons))
    return PanelCalibration(fitted, fitted.panel, tuple(comparisons.values()), notes)


def _for_each(
    images: Mapping[str, tuple[PortalImage, Beam]], work: Callable[[PortalImage, Beam], _Result]
) -> dict[str, _Result]:
    """Return the result for each image by its name, which also heads any error."""
    results = {}
    for name, (image, beam) in images.items():
        with located(name):
            results[name] = work(image, beam)
    return results


def _as_pairs(images: Iterable[tuple[PortalImage, Beam]]) -> list[_Pair]:
    try:
        return [_Pair(*pair) for pair in images]
    except TypeError:
        raise InputError(
            "calibrate_panel takes a list of pairs, as in [(image, beam), (open_image, open_beam)]"
        ) from None


def _checked_pair(image: PortalImage, beam: Beam, machine: Machine) -> _Pair:
    beam = imaged_beam(image, beam).beam
    if why := other_collimator(image, beam, ImageCriteria().max_turn_deg):
        raise InputError(f"it is of another beam: {why}")
    if not machine.mlc.carries(beam):
        raise InputError(f"{machine.name} does not have the leaves of beam {beam.number}")
    if beam.unmodelled:
        raise InputError(f"beam {beam.number} has a {beam.unmodelled[0]}, which is not modelled")
    return _Pair(image, beam)


def _typical_panel(pairs: Sequence[_Pair], machine: Machine) -> Panel:
    """Return the panel to start from, with off-axis ratios as far out as the open fields reach."""
    energies = sorted({str(machine.energy_of(pair.beam)) for pair in pairs})
    if len(energies) > 1:
        raise InputError(
            f"the images are of {' and '.join(energies)}; calibrate each energy into a profile of its own"
        )
    shapes = [_field_shape(pair.beam) for pair in pairs]
    reach_mm = max((shape.open_reach_mm for shape in shapes), default=0.0)
    if not reach_mm:
        numbers = ", ".join(str(pair.beam.number) for pair in pairs)
        raise InputError(
            "the images need an open field of 5 x 5 cm or more among them, to tell the panel's "
            f"response from the leaves', and were paired with beams that are none ({numbers}); add "
            "an image of one, and a plan that holds its beam"
        )
    if not any(shape.has_leaves_in_view for shape in shapes):
        raise InputError("the images are all of open fields; add one in which the leaves move")
    usual = Panel().off_axis_ratios
    # A ratio is fitted only if the field goes more than half way to it from the one before.
    count = 1 + ceil(reach_mm / OFF_AXIS_STEP_MM - 0.5)
    ratios = tuple(usual[min(k, len(usual) - 1)] for k in range(count))
    return with_leaves(Panel(energy=energies[0], off_axis_ratios=ratios), machine, pairs[0].beam)


class _FieldShape(NamedTuple):
    """How far from the axis a field is open throughout, or 0 if too little of it is."""

    open_reach_mm: float
    has_leaves_in_view: bool


def _field_shape(beam: Beam) -> _FieldShape:
    aperture = Aperture(beam)
    x_edges, y_edges = pixel_grid(within_reach(aperture.box(NO_LEAVES)), _SHAPE_PIXEL_MM)
    fluence = aperture.fluence(x_edges, y_edges)
    between_jaws = aperture.fluence(x_edges, y_edges, NO_LEAVES)
    always_open = np.isclose(fluence, beam.total_mu, rtol=1e-3)
    radius_mm = np.hypot(centres(x_edges), centres(y_edges)[:, None])
    is_open_field = always_open.sum() * _SHAPE_PIXEL_MM**2 >= _LEAST_OPEN_MM2
    return _FieldShape(
        float(radius_mm[always_open].max()) if is_open_field else 0.0,
        bool(fluence.sum() < (1 - _LEAST_SHUT_SHARE) * between_jaws.sum()),
    )


def _samples(pair: _Pair, laid: Overlay, machine: Machine) -> Samples:
    rows, columns = laid.window
    stride = 2 if laid.predicted[laid.window].size > _MOST_PIXELS_AT_FULL_DETAIL else 1
    x_mm, y_mm = laid.x_mm[columns][::stride], laid.y_mm[rows][::stride]
    measured = laid.sampler.values(x_mm, y_mm, laid.offset)
    used = np.isfinite(measured) & _modelled(pair.beam, x_mm, y_mm)
    predictor = ImagePredictor(pair.beam, machine, x_mm, y_mm)
    peak = float(np.nanpercentile(measured, _PEAK_PERCENTILE))
    return Samples(predictor, used, measured[used], peak, pair.image.calibrated)


def _modelled(beam: Beam, x_mm: Floats, y_mm: Floats) -> Bools:
    """Return the points that are clear of every still jaw, and within the leaves' width.

    What passes the jaw beyond the last leaf is modelled only roughly, and is fitted apart.
    """
    clear = {}
    for axis, points_mm, jaws in (("x", x_mm, beam.x_jaws_mm), ("y", y_mm, beam.y_jaws_mm)):
        clear[axis] = np.ones(len(points_mm), bool)
        for jaw_mm in () if jaws is None else jaws[beam.irradiated].T:
            if np.ptp(jaw_mm) < _JAW_MARGIN_MM:
                clear[axis] &= np.abs(points_mm - jaw_mm.mean()) > _JAW_MARGIN_MM
        if axis != beam.leaf_axis:
            for layer in beam.layers:
                clear[axis] &= (points_mm > layer.edges_mm[0]) & (points_mm < layer.edges_mm[-1])
    return clear["y"][:, None] & clear["x"]


def _with_rough_gain(panel: Panel, images: Sequence[Samples]) -> Panel:
    """Return the panel with about the right gain, since clinics define the CU in different ways."""
    gains = [
        each.measured.sum() / each.predictor.image(panel)[each.used].sum()
        for each in images
        if each.calibrated
    ]
    if min(gains, default=1.0) <= 0 or min(each.peak for each in images) <= 0:
        raise InputError("an image shows nothing of its beam's field; check each against its beam")
    return panel.model_copy(update={"gain": float(np.median(gains))}) if gains else panel


def _jaw_leakage(
    pairs: Sequence[_Pair], overlays: Sequence[Overlay], machine: Machine, panel: Panel
) -> dict[str, float]:
    """Return the key `jaw_leakage`, if any image reaches beyond the leaves.

    The overlays are those of `panel`. Each image counts relative to its peak, as in the main fit.
    """
    patterns, excesses = [], []
    for (image, beam), laid in zip(pairs, overlays, strict=True):
        measured = laid.measured(laid.offset, by_shape=not image.calibrated)
        behind_mu = behind_one_jaw_mu(beam, machine, laid.x_mm, laid.y_mm)
        used = np.isfinite(measured) & (behind_mu > beam.total_mu / 2)
        patterns.append(panel.gain * behind_mu[used] / laid.predicted.max())
        excesses.append((measured - laid.predicted)[used] / laid.predicted.max())
    pattern, excess = np.concatenate(patterns), np.concatenate(excesses)
    if len(pattern) < _FEWEST_LEAKAGE_PIXELS:
        return {}
    leakage = panel.jaw_leakage + float(pattern @ excess / (pattern @ pattern))
    return {"jaw_leakage": min(max(leakage, 0.0), MOST_JAW_LEAKAGE)}


def _axis(pairs: Sequence[_Pair], overlays: Sequence[Overlay]) -> dict[str, list[float]]:
    """Return the key `axis_mm` from the images that state no position, if there are any."""
    shifts_mm = [
        rotation(pair.beam.collimator_deg) @ (laid.offset.x_mm, laid.offset.y_mm)
        for pair, laid in zip(pairs, overlays, strict=True)
        if not pair.image.positioned
    ]
    if not shifts_mm:
        return {}
    axis_mm = np.mean(shifts_mm, axis=0)
    if np.abs(axis_mm).max() > FURTHEST_AXIS_MM:
        raise InputError(
            f"the images state no position, and lie {np.hypot(*axis_mm):.0f} mm from where their "
            "beams should be; centre the panel, and check each image against its beam"
        )
    return {"axis_mm": axis_mm.tolist()}


def _with_panel(machine: Machine, table: dict[str, Any], unseen: Sequence[str]) -> Machine:
    """Return the machine with that panel, rounded. Its keys count as fitted, but for the unseen."""
    rounded = {
        key: value if key == "energy" else np.round(value, _DECIMALS).tolist()
        for key, value in table.items()
    }
    assumed = [f"panel.{key}" for key in unseen]
    fitted = [f"panel.{key}" for key in table if key != "energy" and f"panel.{key}" not in assumed]

    def not_of_panel(keys: Iterable[str]) -> list[str]:
        return [key for key in keys if not key.startswith("panel.")]

    return machine.model_copy(
        update={
            "panel": Panel.parse(rounded),
            "assumed": (*not_of_panel(machine.assumed), *assumed),
            "fitted": (*not_of_panel(machine.fitted), *fitted),
        }
    )


def _checked_comparison(image: PortalImage, beam: Beam, machine: Machine) -> ImageComparison:
    result = compare_image(image, beam, machine)
    if result.gamma_pass_percent < _LEAST_GAMMA_PERCENT:
        raise InputError(
            f"no panel fits it: at best {result.gamma_pass_percent:.0f}% of its pixels pass gamma "
            f"against beam {beam.number}. Check that each image is of its beam, and was taken with "
            "nothing in the way. A picket fence is too faint to calibrate with"
        )
    return result


def _notes(
    panel: Panel, start: Machine, comparisons: Mapping[str, ImageComparison]
) -> Iterator[str]:
    if start.panel and start.panel.energy not in ("", panel.energy):
        yield f"this replaces the panel for {start.panel.energy}; keep a profile for each energy"
    assert panel.dosimetric_gap_mm is not None
    excess_mm = panel.dosimetric_gap_mm - start.at_energy(panel.energy).mlc.dosimetric_gap_mm
    if not _USUAL_GAP_LESS_CHAMBERS_MM[0] <= excess_mm <= _USUAL_GAP_LESS_CHAMBERS_MM[1]:
        yield (
            f"the panel's gap differs from the profile's by {excess_mm:+.1f} mm, which is unusual; "
            "check the plan, the leaves' calibration and the profile's DLG"
        )
    if not any(result.image.calibrated for result in comparisons.values()):
        yield "the images hold raw counts, so the gain was not fitted, and the gap rests on shape alone"
    elif not _USUAL_GAIN[0] <= panel.gain <= _USUAL_GAIN[1]:
        yield (
            f"100 MU in a 10 x 10 cm field would read {panel.gain:.3g} CU, and usually read 1; check "
            "the plan's MU, unless your clinic defines the CU so"
        )
    if not any(result.beam.layers and result.beam.is_dynamic for result in comparisons.values()):
        yield "no leaf moves in these images, so the gap rests on the field's edges alone"
    if keys := leaf_keys_at_a_bound(panel):
        yield (
            f"the fit ran to the limit for {' and '.join(keys)}, so these images do not show it; add "
            "one in which shut leaves stand between the jaws"
        )
    for name, result in comparisons.items():
        for failure in result.failures:
            yield f"{name} fails against the panel that was fitted to it: {failure}"
