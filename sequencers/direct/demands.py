"""What a user asks of a fitted beam, in the terms that the fit works with."""

from typing import NamedTuple

_USUAL_GAMMA_PERCENT = 3.0
_VALLEY_SHARE_OF_GAMMA = 0.25


class Demands(NamedTuple):
    """The figures that give a beam margin. They are stricter than those that put it on target.

    `mlcsim.planning.sequencing.demands_of` derives them from a `Criteria`; these are its defaults.

    Attributes:
        gamma_percent, distance_mm, cutoff_percent: The planar gamma.
        gamma_pass_percent: The share of the pixels that must pass it.
        mean_error_percent: The largest error in the mean fluence.
        patch_percent, patch_mm2: No larger patch may fail gamma at this percentage of the peak.
        time_s: The longest delivery that the criteria allow.
        fixed_dose_rate: Whether the leaves must keep up with the beam's dose rate in every step.
        quickest: Whether to ignore patches and valleys, as far as the verdict does.
    """

    gamma_percent: float = _USUAL_GAMMA_PERCENT
    distance_mm: float = 2.0
    cutoff_percent: float = 10.0
    gamma_pass_percent: float = 97.0
    mean_error_percent: float = 1.0
    patch_percent: float = 5.0
    patch_mm2: float = 15.0
    time_s: float = float("inf")
    fixed_dose_rate: bool = False
    quickest: bool = False

    @property
    def valley_percent(self) -> float:
        """How far a valley may be filled beyond the map and the leakage, in percent of the peak."""
        return _VALLEY_SHARE_OF_GAMMA * self.gamma_percent

    @property
    def price_factor(self) -> float:
        """The factor on the prices of time and MU. A tighter gamma makes both cheaper."""
        return min(1.0, self.gamma_percent / _USUAL_GAMMA_PERCENT)


USUAL_DEMANDS = Demands()
