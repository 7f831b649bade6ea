"""The least-squares fit of a panel's values to images that have been laid over their beams."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from machine_profiles.panel import Panel
from mlc_model.arrays import Bools, Floats
from verifier.portal.prediction import ImagePredictor
from verifier.portal.registration import scale_and_level


class _Range(NamedTuple):
    """The bounds of a fitted value, and about how much it differs between panels."""

    least: float
    most: float
    spread: float


_RANGES = {
    "gain": _Range(1e-6, np.inf, 1.0),
    "tilt": _Range(-0.2, 0.2, 0.05),
    "core_mm": _Range(0.2, 4.0, 0.3),
    "halo_share": _Range(0.0, 0.45, 0.05),
    "halo_mm": _Range(5.0, 30.0, 4.0),
    "tail_share": _Range(0.0, 0.45, 0.05),
    "tail_mm": _Range(30.0, 150.0, 15.0),
    "y_stretch": _Range(0.9, 2.5, 0.3),
    "dosimetric_gap_mm": _Range(-3.0, 6.0, 1.0),
    "transmission": _Range(0.0, 0.1, 0.01),
    "tip_share": _Range(0.0, 0.4, 0.05),
    "edge_leakage_mm": _Range(0.0, 0.1, 0.01),
}
_RATIO_RANGE = _Range(0.05, 2.0, 0.2)
_PULL_TO_TYPICAL = 2e-4
"""A value one spread from the typical one costs as much as this RMS error, as a share of the peak.

That is far below any image's noise, so it only settles what the images do not show.
"""
_SETTLED = 1e-4
_MOST_STEPS = 25
_NEAR_BOUND_SPREADS = 1e-3


class Samples(NamedTuple):
    """The pixels of one image that take part in the fit.

    Attributes:
        predictor: Predicts the image on a grid.
        used: Which points of that grid take part.
        measured: The image at those points.
        peak: The image's peak, relative to which its errors count.
        calibrated: False for raw counts, which get a scale and a level of their own.
    """

    predictor: ImagePredictor
    used: Bools
    measured: Floats
    peak: float
    calibrated: bool

    def errors(self, panel: Panel) -> Floats:
        """Return the prediction less the image, in the image's units."""
        predicted = self.predictor.image(panel)[self.used]
        if not self.calibrated:
            scale, level = scale_and_level(self.measured, predicted)
            predicted = scale * predicted + level
        return predicted - self.measured


def fit_panel(images: Sequence[Samples], typical: Panel, start: Panel) -> Panel:
    """Return the panel that predicts the images best. Each counts alike, relative to its own peak.

    `typical` and `start` must have as many off-axis ratios as are to be fitted. The first stays 1.
    """
    ranges = [*_RANGES.values(), *[_RATIO_RANGE] * (len(start.off_axis_ratios) - 1)]
    least, most, spread = np.array(ranges).T
    usual = _as_vector(typical)
    spread[0] *= typical.gain
    weights = [1 / (each.peak * np.sqrt(len(each.measured))) for each in images]

    def residuals(values: Floats) -> Floats:
        panel = start.model_copy(update=_as_keys(values))
        errors = [weight * each.errors(panel) for each, weight in zip(images, weights, strict=True)]
        return np.concatenate([*errors, _PULL_TO_TYPICAL * (values - usual) / spread])

    found = least_squares(
        residuals,
        _as_vector(start).clip(least, most),
        bounds=(least, most),
        x_scale=spread,
        ftol=_SETTLED,
        gtol=None,
        max_nfev=_MOST_STEPS,
    )
    return Panel.parse(start.model_dump() | _as_keys(found.x))


def leaf_keys_at_a_bound(panel: Panel) -> list[str]:
    """Return those of the gap and the transmission that a fit has left at an end of their range."""
    at_a_bound = []
    for key in ("dosimetric_gap_mm", "transmission"):
        (least, most, spread), value = _RANGES[key], getattr(panel, key)
        if min(value - least, most - value) < _NEAR_BOUND_SPREADS * spread:
            at_a_bound.append(key)
    return at_a_bound


def _as_vector(panel: Panel) -> Floats:
    return np.array([*(getattr(panel, key) for key in _RANGES), *panel.off_axis_ratios[1:]])


def _as_keys(values: Floats) -> dict[str, Any]:
    plain = values.tolist()
    ratios = (1.0, *plain[len(_RANGES) :])
    return dict(zip(_RANGES, plain, strict=False)) | {"off_axis_ratios": ratios}
