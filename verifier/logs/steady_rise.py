"""Whether a figure rises from beam to beam more steadily than chance would have it."""

import numpy as np

from mlc_model.arrays import Floats

LEAST_BEAMS = 5
LEAST_BEAMS_FOR_TREND = 20
_RECENT_SHARE = 0.1

_LEAST_TREND_Z = 4.5
"""A rank correlation with time this far from chance comes about once in 150,000 healthy leaves."""


def latest(series: Floats) -> Floats:
    """Return the last tenth of a series, and at least `LEAST_BEAMS` values."""
    return series[-max(LEAST_BEAMS, round(_RECENT_SHARE * len(series))) :]


def early_and_recent(series: Floats) -> tuple[float, float]:
    """Return the medians of the first and of the last tenth of a series."""
    return float(np.median(latest(series[::-1]))), float(np.median(latest(series)))


def rises(series: Floats) -> bool:
    """Tell whether Spearman's rank correlation with time is beyond chance, over 20 values or more."""
    if len(series) < LEAST_BEAMS_FOR_TREND or not np.ptp(series):
        return False
    # Equal values share the mean of their ranks; in their own order they would seem to rise.
    # Importing scipy.stats for this would take longer than judging twenty logs.
    _, group, counts = np.unique(series, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[group]
    correlation = float(np.corrcoef(ranks, np.arange(len(series)))[0, 1].clip(0, 0.999))
    return bool(np.arctanh(correlation) * np.sqrt((len(series) - 3) / 1.06) > _LEAST_TREND_Z)
