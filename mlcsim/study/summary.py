"""A study's results as arrays, so that each run can be set beside its own baseline."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from mlc_model.arrays import Floats
from mlc_model.delivery import Activity
from mlcsim.study.factors import Factor, level_text
from mlcsim.study.grid import Cell, RunGrid
from mlcsim.study.metrics import EVENTS, METRICS, THRESHOLD_EVENTS, Metric, threshold_metric
from mlcsim.study.run import Result

Row = dict[str, Any]
"""A run's factors and its result."""

MOST_ROWS = 100
_SAMPLE_AXES = 2
"""The inputs and the seeds. They are the sample, and no factors."""

_RANKED_BY = (
    "threshold",
    "passed",
    "on_target",
    "delivery_time_s",
    "rms_error_mu",
    "tnmu",
    "ns",
    "planar_gamma_pass_percent",
    "mean_error_percent",
)
_REASONS = ("planned_dose_rate_mu_min", "mu_per_degree", "passes_above")
"""Further numbers of a result, which only explain a finding."""


class Summary:
    """The figures of every run, and the first few runs whole.

    Attributes:
        grid: The runs.
        runs, passed, on_target, errors: Counts of runs.
        metrics, events: What the runs are compared by.
        examples, troubles, first_errors: The first few runs, of those that did not pass, and of
            those that could not be done.
        plans: The first run of each of the first few plans, by its name.
        values: Each figure as `[input, seed, level of each of grid.factors]`. A yes is 1, and NaN
            stands where there is no run or no figure.
    """

    def __init__(self, grid: RunGrid) -> None:
        self.grid = grid
        self.runs = self.passed = self.on_target = self.errors = 0
        search = grid.study.threshold
        self.metrics = (threshold_metric(search),) if search else METRICS
        self.events = THRESHOLD_EVENTS if search else EVENTS
        self.examples: list[Row] = []
        self.troubles: list[Row] = []
        self.first_errors: list[Row] = []
        self.plans: dict[str, Row] = {}
        keys = [each.key for each in (*self.metrics, *self.events)]
        self.values: dict[str, Floats] = {
            key: np.full(grid.shape, np.nan)
            for key in (*keys, *_RANKED_BY, *_REASONS, "limited_by")
        }

    def add(self, cell: Cell, result: Result) -> None:
        """Count one run."""
        row, ran = {**cell.factors, **result}, "error" not in result
        self.runs += 1
        self.passed += bool(result.get("passed"))
        self.on_target += bool(result.get("on_target"))
        self.errors += not ran
        _keep_if_early(self.examples, row)
        if not result.get("passed"):
            _keep_if_early(self.troubles, row)
        if not ran:
            _keep_if_early(self.first_errors, row)
        elif cell.run.is_plan and len(self.plans) < MOST_ROWS:
            self.plans.setdefault(row["input"], row)

        numbers = {**result, "ran": ran}
        if activity := result.get("limited_by"):
            numbers["limited_by"] = Activity[activity.upper()]
        if result.get("interlocked"):
            # A beam that was cut short is not quicker, so its figures are compared with none.
            numbers |= dict.fromkeys(metric.key for metric in METRICS)
        for key, values in self.values.items():
            if numbers.get(key) is not None:
                values[cell.place] = numbers[key]

    @property
    def factors(self) -> list[Factor]:
        """The factors that vary. One with no result at its baseline has the first that has one."""
        found = []
        for factor in self.grid.factors:
            if len(factor.levels) > 1:
                has_result = (self.by_level("ran", factor) == 1).any(axis=1)
                if not has_result[factor.baseline]:
                    factor = replace(factor, baseline=int(has_result.argmax()))
                found.append(factor)
        return found

    def axis_of(self, factor: Factor) -> int:
        """Return a factor's axis in `values`."""
        return _SAMPLE_AXES + [each.name for each in self.grid.factors].index(factor.name)

    def by_level(self, key: str, factor: Factor) -> Floats:
        """Return a figure as `[level, case]`. The runs of a case differ in this factor alone."""
        values = np.moveaxis(self._affected(key, factor), self.axis_of(factor), 0)
        return values.reshape(len(factor.levels), -1)

    def at_level(self, key: str, factor: Factor, level: int) -> Floats:
        """Return one row of `by_level`."""
        return self._affected(key, factor).take(level, self.axis_of(factor)).ravel()

    def _affected(self, key: str, factor: Factor) -> Floats:
        """A plan's one run stands at the first method, but says nothing about that method."""
        if factor.name == "method" and self.grid.plan_count:
            return np.delete(self.values[key], self.grid.plan_indices, axis=0)
        return self.values[key]

    def changes(self, metric: Metric, factor: Factor) -> Floats:
        """Return each run's change from the run at the factor's baseline, shaped like `values`."""
        values = self.values[metric.key]
        return change(metric, values.take([factor.baseline], self.axis_of(factor)), values)

    def moved_by(self, factor: Factor) -> list[Metric]:
        """Return the metrics that a factor changes noticeably in some run."""
        return [m for m in self.metrics if (np.abs(self.changes(m, factor)) >= m.noticeable).any()]

    def limits(self, factor: Factor, level: int) -> list[str]:
        """Return what limited the runs at a level, as keys of activities, the commonest first."""
        codes = known(self.at_level("limited_by", factor, level)).astype(int).tolist()
        return [Activity(code).name.lower() for code, _ in Counter(codes).most_common()]

    def label(self, row: Row) -> str:
        """Return a run's input, and its level of each other column that varies."""
        varied = (f"{name} {level_text(row[name])}" for name in self.grid.varied_columns)
        return ", ".join([str(row["input"]), *varied])

    def ranking(self) -> list[dict[str, Any]]:
        """Return the varied factors, the one that matters most first.

        A factor's effect on a figure is the spread between its levels' means. Its score is the
        mean, over the figures that vary, of that effect as a share of the figure's whole range.
        """
        ranges = {key: spread(self.values[key]) for key in _RANKED_BY}
        ranges = {key: whole for key, whole in ranges.items() if whole > 1e-9}
        rows: list[dict[str, Any]] = []
        for factor in self.factors if ranges else ():
            effects = {key: spread(mean(self.by_level(key, factor), axis=1)) for key in ranges}
            score = sum(effects[key] / whole for key, whole in ranges.items()) / len(ranges)
            for key in {"passed", "on_target"} & set(effects):
                effects[key] *= 100
            rows.append({"factor": factor.name, "score": score, "effects": effects})
        return sorted(rows, key=lambda row: -row["score"])


def change(metric: Metric, before: Floats, after: Floats) -> Floats:
    """Return a metric's change in its `change_unit`; NaN where there is nothing to compare."""
    if not metric.is_relative:
        return after - before
    return 100 * (after - before) / np.where(before > 0, before, np.nan)


def known(values: Floats) -> Floats:
    """Return the values that are not NaN, as a list of one axis."""
    return values[~np.isnan(values)]


def mean(values: Floats, axis: int | tuple[int, ...] | None = None) -> Floats:
    """Return the mean of the values that are known, or NaN, without a warning, where none is."""
    counts = np.sum(~np.isnan(values), axis)
    return np.nansum(values, axis) / np.where(counts, counts, np.nan)


def spread(values: Floats) -> float:
    """Return the range of the values that are known."""
    return float(np.ptp(known(values))) if known(values).size else 0.0


def _keep_if_early(kept: list[Row], row: Row) -> None:
    if len(kept) < MOST_ROWS:
        kept.append(row)
