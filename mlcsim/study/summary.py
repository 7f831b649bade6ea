"""A study's figures, summed up by the levels of its factors in constant memory."""

import math
from collections import defaultdict
from typing import Any

from mlcsim.study.run import Result

METRICS = {
    "threshold": "threshold",
    "passed": "runs that pass (%)",
    "delivery_time_s": "delivery time (s)",
    "rms_error_mu": "RMS error (MU)",
    "tnmu": "TNMU (MU)",
    "ns": "segments",
}
MOST_LEVELS = 40
_MOST_EXAMPLES = 30


class Tally:
    """The count, mean and range of some values."""

    def __init__(self) -> None:
        self.count, self.total, self.low, self.high = 0, 0.0, math.inf, -math.inf

    def add(self, value: float) -> None:
        self.count, self.total = self.count + 1, self.total + value
        self.low, self.high = min(self.low, value), max(self.high, value)

    @property
    def mean(self) -> float:
        return self.total / self.count


class Summary:
    """Tallies of each metric for each factor's levels, alone and beside each other factor's.

    A factor with very many levels, such as a thousand random maps, counts as a sample and is not
    ranked.
    """

    def __init__(self, factor_names: list[str]) -> None:
        self.runs = self.passed = self.errors = 0
        self.examples: list[dict[str, Any]] = []
        self.troubles: list[dict[str, Any]] = []
        self.first_errors: list[dict[str, Any]] = []
        self._factor_names = factor_names
        self.levels: dict[str, list[Any]] = {name: [] for name in factor_names}
        self.tallies: dict[tuple[Any, ...], Tally] = defaultdict(Tally)

    def add(self, factors: dict[str, Any], result: Result) -> None:
        self.runs += 1
        self.passed += bool(result.get("passed"))
        self.errors += "error" in result
        for kept, belongs in (
            (self.examples, True),
            (self.troubles, not result.get("passed")),
            (self.first_errors, "error" in result),
        ):
            if belongs and len(kept) < _MOST_EXAMPLES:
                kept.append({**factors, **result})
        for name, known in list(self.levels.items()):
            if factors[name] not in known:
                known.append(factors[name])
            if len(known) > MOST_LEVELS:
                del self.levels[name]
        at = [(name, known.index(factors[name])) for name, known in self.levels.items()]
        for metric in METRICS:
            if (value := result.get(metric)) is not None:
                value = 100.0 * value if metric == "passed" else value
                self.tallies[metric,].add(value)
                for k, first in enumerate(at):
                    for second in at[k:]:
                        self.tallies[metric, first, second].add(value)

    def _varies(self, name: str) -> bool:
        return name not in self.levels or len(self.levels[name]) > 1

    def label(self, run: dict[str, Any]) -> str:
        """Return a run's input, and its level of each other factor that varies."""
        varied = (n for n in self._factor_names if n != "input" and self._varies(n))
        return ", ".join([str(run["input"]), *(f"{name} {run[name]}" for name in varied)])

    def tally(
        self, metric: str, first: tuple[str, int], second: tuple[str, int] | None = None
    ) -> Tally | None:
        """Return the tally at one factor's level, or at two factors' levels."""
        second = second or first
        return self.tallies.get((metric, first, second)) or self.tallies.get(
            (metric, second, first)
        )

    @property
    def metrics(self) -> list[str]:
        """Return the metrics that differ between runs."""
        whole = {metric: self.tallies.get((metric,)) for metric in METRICS}
        return [m for m, tally in whole.items() if tally and tally.high - tally.low > 1e-9]

    def ranking(self) -> list[dict[str, Any]]:
        """Return the varied factors, the one that matters most first.

        A factor's effect on a metric is the spread between its levels' means. Its score is the
        mean, over the metrics, of that effect as a share of the metric's whole range.
        """
        rows = []
        for name, known in self.levels.items():
            effects, shares = {}, []
            for metric in self.metrics if len(known) > 1 else ():
                means = [t.mean for k in range(len(known)) if (t := self.tally(metric, (name, k)))]
                whole = self.tallies[metric,]
                effects[metric] = max(means) - min(means)
                shares.append(effects[metric] / (whole.high - whole.low))
            if shares:
                rows.append(
                    {"factor": name, "score": sum(shares) / len(shares), "effects": effects}
                )
        return sorted(rows, key=lambda row: -row["score"])
