"""The figures of whole beams that a review follows over time, and which of them drift."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats
from mlcsim.logs.rows import BeamRow
from verifier.logs.leaf_trends import MlcHistory
from verifier.logs.steady_rise import early_and_recent, rises


class Trend(NamedTuple):
    """A figure of the rows, by its words and unit, and the least drift of it that is told."""

    words: str
    column: str
    unit: str
    least_drift: float | None = None

    def values(self, rows: Sequence[BeamRow]) -> Floats:
        """Return the figure of each row, or NaN where its log cannot give it."""
        return np.array([getattr(row, self.column) for row in rows], float)


TRENDS = (
    # Leaf errors follow the plans, so their drift is judged leaf by leaf and bank by bank.
    Trend("leaf RMS error", "rms_leaf_error_mm", "mm"),
    Trend("MU error", "mu_error_percent", "%", least_drift=0.2),
    Trend("largest gantry error", "max_gantry_error_deg", "degrees", least_drift=0.2),
)
"""A drift counts from a fifth of the usual limit on its figure."""


def rows_of(history: MlcHistory, rows: Sequence[BeamRow]) -> list[BeamRow]:
    """Return the rows of the beams that one MLC gave."""
    logs = {beam.log for beam in history.beams}
    return [row for row in rows if row.log in logs and row.beam is not None]


def beam_drifts(history: MlcHistory, rows: Sequence[BeamRow]) -> Iterator[str]:
    """Yield a sentence if the error of the MU or of the gantry has grown steadily, by rows in time."""
    for trend in TRENDS:
        series = trend.values(rows_of(history, rows))
        series = series[~np.isnan(series)]
        if trend.least_drift is None or not len(series):
            continue
        early, recent = early_and_recent(series)
        sign = -1.0 if recent < 0 else 1.0
        has_grown = abs(recent) > abs(early) and abs(recent - early) > trend.least_drift
        if has_grown and rises(sign * series):
            unit = trend.unit if trend.unit == "%" else f" {trend.unit}"
            yield (
                f"the {trend.words} is getting worse: it has gone from {early:z.2f} to "
                f"{recent:z.2f}{unit} ({history.name})"
            )
