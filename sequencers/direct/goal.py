"""What a fit aims for: blurred target maps, and the error of a fluence against them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats, Ints
from mlc_model.compiled import in_place_vector_kernel
from mlc_model.fluence_map import FluenceMap
from sequencers.direct.demands import USUAL_DEMANDS, Demands
from sequencers.direct.pixels import PIXEL_MM, PixelGrid
from sequencers.direct.valleys import valley_allowance_mu

_BAND_SHARE = 0.7
_VALLEY_BAND_SHARE = 0.5
_BEYOND_BAND_WEIGHT = 10.0
"""An error beyond those shares of what gamma and a valley allow counts this many times more."""

_FAINT_WEIGHT = 0.1
_FAINT_WEIGHT_IN_ARC = 0.5
"""Gamma ignores pixels below the cutoff, but a patient does not. In an arc they count more,
or one sector's faint pixels would be used to fill in another's."""

_MEAN_WEIGHT = 4.0
"""Without a term of its own, the mean would sink a little to save time."""

_WINDOW_MEAN_SLACK = 1.4
_WHOLE_MEAN_SLACK = 0.4
"""A mean that is off by more than this share of the demanded one is aimed beyond its target."""

_WHOLE_IMPORTANCE = 0.2
_GUIDE_IMPORTANCE = 0.2

_EASY_GAMMA = 0.6
_REWEIGHTING_FACTORS = (0.7, 1.8)
_EMPHASIS_RANGE = (0.3, 20.0)
"""A pixel's weight is multiplied by its gamma over `_EASY_GAMMA`: within the factors each time, and
within the range in all."""

_NEAR_PATCH = 0.85
_PATCH_WEIGHT_FACTOR = 2.0
"""A further factor for a pixel whose error has reached that share of a patch's depth."""


class Closeness(NamedTuple):
    """The fit's own estimate of the planar figures, all in percent."""

    gamma_pass: float
    mean_error: float
    rms: float


class Window(NamedTuple):
    """The sectors from `first` up to `stop`.

    One that is `judged` must pass gamma. The others only keep fluence near its own angle.
    """

    first: int
    stop: int
    judged: bool


class _Maps(NamedTuple):
    """The maps that are compared, as `[map, pixel]`.

    Each is the sum of the sectors from `windows[map, 0]` up to `windows[map, 1]`. Its mean error
    is the sum of its errors times `mean_weight`, plus `mean_bias[map]`. The part of an error that
    lies outside the band from `least_error` to `most_error` costs extra.
    """

    windows: Ints
    wanted: Floats
    weight: Floats
    mean_weight: Floats
    mean_bias: Floats
    least_error: Floats
    most_error: Floats


class FluenceGoal:
    """The target of each sector of a beam, on the fit's pixels.

    The whole beam is compared with the whole target. In an arc, so is each of `windows`.
    Windows that overlap leave no boundary across which fluence could slip unseen. The error is the
    root mean square over all these maps, each in percent of its own peak. Errors that come near to
    making a patch, or that fill a valley above `leaked_mu`, count more.
    """

    def __init__(
        self,
        targets: Sequence[FluenceMap],
        grid: PixelGrid,
        windows: Sequence[Window] = (),
        demands: Demands = USUAL_DEMANDS,
        leaked_mu: float = 0.0,
    ) -> None:
        self.grid, self._demands = grid, demands
        maps = [*windows, Window(0, len(targets), judged=True)]
        self._windows = np.array([(window.first, window.stop) for window in maps], np.int64)
        self._judged = np.array([window.judged for window in maps])
        sectors = np.array([grid.blurred(each) for each in targets])
        self.wanted = self._summed(sectors)
        peaks = self.wanted.max(axis=(1, 2), keepdims=True)
        # A window that gives next to nothing must not count as much as the others.
        self._peaks = np.maximum(peaks, 0.1 * np.median(peaks) + 1e-12)
        self._cutoffs = demands.cutoff_percent / 100 * self._peaks
        self._inside = self.wanted > self._cutoffs
        self._valley_allowance = np.full(self.wanted.shape, np.inf)
        if not demands.quickest:
            self._valley_allowance[-1] = valley_allowance_mu(
                self.wanted[-1], PIXEL_MM, leaked_mu, demands
            )
        in_valley = np.isfinite(self._valley_allowance)

        importance = np.where(self._judged, 1.0, _GUIDE_IMPORTANCE)
        importance[-1] = max(1.0, _WHOLE_IMPORTANCE * importance[:-1].sum())
        importance = (importance / importance.sum())[:, None, None]
        faint_weight = _FAINT_WEIGHT_IN_ARC if windows else _FAINT_WEIGHT
        counted = np.maximum(self._inside.sum(axis=(1, 2), keepdims=True), 1)
        self._plain_weight = np.where(self._inside | in_valley, 1.0, faint_weight)
        self._plain_weight *= importance * (100 / self._peaks) ** 2 / counted
        self.weight = self._plain_weight.copy()

        totals = np.maximum((self.wanted * self._inside).sum((1, 2), keepdims=True), self._peaks)
        mean_scale = np.sqrt(_MEAN_WEIGHT * importance)
        slack_shares = np.append(np.full(len(windows), _WINDOW_MEAN_SLACK), _WHOLE_MEAN_SLACK)
        slack_percent = slack_shares * demands.mean_error_percent
        self._mean_slack = np.where(self._judged, mean_scale.ravel() * slack_percent, np.inf)
        flat = (len(peaks), -1)
        self._maps = _Maps(
            self._windows,
            self.wanted.reshape(flat),
            self.weight.reshape(flat),
            (self._inside * 100 / totals * mean_scale).reshape(flat),
            np.zeros(len(peaks)),
            *(edge.reshape(flat) for edge in self._band()),
        )
        self._running = np.zeros((2, len(targets) + 1, sectors[0].size))
        self._scratch = np.zeros(sectors[0].size)

    @property
    def peak_mu(self) -> float:
        """The highest value of the whole blurred target."""
        return float(self._peaks[-1, 0, 0])

    @property
    def sector_peaks_mu(self) -> Floats:
        """For each sector, the peak of the windows that hold it, against which its MU are weighed."""
        sectors = np.arange(self._windows[-1, 1])
        holds = (self._windows[:, :1] <= sectors) & (sectors < self._windows[:, 1:])
        return np.sqrt(holds.sum(axis=0) / (self._peaks.ravel() ** -2.0 @ holds))

    def squared_error(self, fluence: Floats) -> tuple[float, Floats]:
        """Return the squared error of `fluence[sector, y, x]`, and its gradient by each pixel."""
        running, slopes = self._running
        slopes.fill(0.0)
        sectors = fluence.reshape(len(fluence), -1)
        squared = _squared_error(sectors, self._maps, running, slopes, self._scratch)
        return squared, slopes[1:].reshape(fluence.shape)

    def closeness(self, fluence: Floats) -> Closeness:
        """Estimate the planar figures of the whole beam."""
        given, wanted, inside = fluence.sum(axis=0), self.wanted[-1], self._inside[-1]
        counted = inside | (given > self._cutoffs[-1])
        return Closeness(
            gamma_pass=100 * float((self._gamma(self._summed(fluence))[-1][counted] <= 1).mean()),
            mean_error=100 * float(given[inside].sum() / wanted[inside].sum() - 1),
            rms=100 * float(np.sqrt(np.mean((given - wanted)[counted] ** 2))) / self.peak_mu,
        )

    def valley_excess_percent(self, fluence: Floats) -> float:
        """Return how far a valley is filled beyond its allowance, in percent of the peak.

        The hottest pixels are left out, as long as they are too few to make a patch.
        """
        excess_mu = (fluence.sum(axis=0) - self.wanted[-1] - self._valley_allowance[-1]).ravel()
        ranked_mu = np.sort(excess_mu[excess_mu > 0])[::-1]
        counts = np.arange(1, len(ranked_mu) + 1) * PIXEL_MM**2 > self._demands.patch_mm2
        return 100 * float(ranked_mu[counts].max(initial=0.0)) / self.peak_mu

    def reweight_misses(self, fluence: Floats) -> None:
        """Shift the weight from pixels that pass gamma with ease to those that nearly fail it.

        A mean that is off is also aimed beyond its target by as much. That is the multiplier of an
        augmented Lagrangian; a heavier weight in its place would slow the descent.
        """
        given, maps = self._summed(fluence), self._maps
        means = (maps.mean_weight * (given.reshape(maps.wanted.shape) - maps.wanted)).sum(axis=1)
        maps.mean_bias[:] += means - means.clip(-self._mean_slack, self._mean_slack)
        counted = self._inside | (given > 0.9 * self._cutoffs) | np.isfinite(self._valley_allowance)
        filled = (given - self.wanted) / self._valley_allowance
        nearness = np.clip(
            np.maximum(self._gamma(given), filled) / _EASY_GAMMA, *_REWEIGHTING_FACTORS
        )
        if not self._demands.quickest:
            patch_mu = self._allowed_mu(given, self._demands.patch_percent)
            nearness[np.abs(given - self.wanted) > _NEAR_PATCH * patch_mu] *= _PATCH_WEIGHT_FACTOR
        emphasis = (
            self.weight / self._plain_weight * np.where(counted, nearness, nearness.clip(max=1))
        )
        emphasis /= emphasis[self._judged][self._inside[self._judged]].mean()
        emphasis = emphasis.clip(*_EMPHASIS_RANGE)
        self.weight[self._judged] = (self._plain_weight * emphasis)[self._judged]

    def reset_weights(self) -> None:
        """Weigh all pixels alike again."""
        self._maps.mean_bias[:] = 0.0
        self.weight[:] = self._plain_weight

    def _gamma(self, given: Floats) -> Floats:
        """Return gamma to first order: the error over what dose and distance together allow."""
        return np.abs(given - self.wanted) / self._allowed_mu(given, self._demands.gamma_percent)

    def _allowed_mu(self, maps: Floats, percent: float) -> Floats:
        """Return the error at which gamma is 1, to first order in the slope of `maps`."""
        across, along = np.gradient(maps, PIXEL_MM, axis=(1, 2))
        by_distance_mu = self._demands.distance_mm * np.hypot(across, along)
        return np.hypot(percent / 100 * self._peaks, by_distance_mu)

    def _band(self) -> tuple[Floats, Floats]:
        """Return the least and the most error of each pixel that costs nothing extra."""
        width_mu = _BAND_SHARE * self._allowed_mu(self.wanted, self._demands.gamma_percent)
        width_mu[~self._judged | self._demands.quickest] = np.inf
        # Gamma does not judge a pixel while both maps are below the cutoff.
        most_mu = np.maximum(width_mu, _BAND_SHARE * self._cutoffs - self.wanted)
        most_mu = np.minimum(most_mu, _VALLEY_BAND_SHARE * self._valley_allowance)
        return np.where(self._inside, -width_mu, -np.inf), most_mu

    def _summed(self, sectors: Floats) -> Floats:
        return np.array([sectors[first:stop].sum(axis=0) for first, stop in self._windows])


@in_place_vector_kernel
def _squared_error(
    sectors: Floats, maps: _Maps, running: Floats, slopes: Floats, half_slopes: Floats
) -> float:
    """Return the weighted squares of all errors, and leave the gradient by each sector in `slopes[1:]`.

    `running[k]` is the sum of the first k sectors, so that any window is one difference. `slopes`
    must be zero to begin with, and `half_slopes` is room for one map.
    """
    pixels = sectors.shape[1]
    for sector in range(len(sectors)):
        for pixel in range(pixels):
            running[sector + 1, pixel] = running[sector, pixel] + sectors[sector, pixel]
    total = 0.0
    for each in range(len(maps.windows)):
        first, stop = maps.windows[each, 0], maps.windows[each, 1]
        wanted, weight, mean_weight = maps.wanted[each], maps.weight[each], maps.mean_weight[each]
        least, most = maps.least_error[each], maps.most_error[each]
        before, after, mean_error = running[first], running[stop], maps.mean_bias[each]
        for pixel in range(pixels):
            error = after[pixel] - before[pixel] - wanted[pixel]
            beyond = error - min(max(error, least[pixel]), most[pixel])
            total += weight[pixel] * (error**2 + _BEYOND_BAND_WEIGHT * beyond**2)
            mean_error += mean_weight[pixel] * error
            half_slopes[pixel] = weight[pixel] * (error + _BEYOND_BAND_WEIGHT * beyond)
        total += mean_error**2
        before, after = slopes[first], slopes[stop]
        for pixel in range(pixels):
            slope = 2 * (half_slopes[pixel] + mean_error * mean_weight[pixel])
            after[pixel] += slope
            before[pixel] -= slope
    for sector in range(len(sectors) - 1, 0, -1):
        for pixel in range(pixels):
            slopes[sector, pixel] += slopes[sector + 1, pixel]
    return total
