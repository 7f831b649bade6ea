"""Two levels of a factor, compared in runs that differ in nothing else."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlc_model.arrays import Floats
from mlcsim.study.factors import Factor
from mlcsim.study.metrics import Metric
from mlcsim.study.prose import all_of, amount, listed, rounded
from mlcsim.study.summary import Summary, change, known

_MOST_METRICS_NAMED = 3
_ROUNDING = 1e-6
_MINOR_SHARE = 0.05
"""A sentence leaves out a metric whose change is below this share of the largest."""

_CONSISTENT_SHARE = 0.5
"""Changes whose mean is below this share of their mean size go both ways, so only their range is given."""


@dataclass(frozen=True)
class Contrast:
    """What happens when a factor goes from the level at the index `before` to that at `after`."""

    summary: Summary
    factor: Factor
    before: int
    after: int

    def both(self, key: str) -> tuple[Floats, Floats]:
        """Return a figure of each case, before and after."""
        at_level = self.summary.at_level
        return at_level(key, self.factor, self.before), at_level(key, self.factor, self.after)

    @cached_property
    def cases(self) -> int:
        """The number of cases that have a run at both levels, even one that could not be done."""
        return len(known(np.add(*self.both("ran"))))

    @property
    def is_comparable(self) -> bool:
        """Whether some case could be run at both levels."""
        before, after = self.both("ran")
        return bool(((before == 1) & (after == 1)).any())

    @cached_property
    def changes(self) -> dict[Metric, Floats]:
        """Each metric's change, in the cases that have it at both levels."""
        return {m: known(change(m, *self.both(m.key))) for m in self.summary.metrics}

    @cached_property
    def flips(self) -> list[tuple[str, int]]:
        """The words for each kind of verdict that changes, and the number of such cases."""
        found = []
        for event in self.summary.events:
            before, after = self.both(event.key)
            found.append((event.lost, int((after < before).sum())))
            found.append((event.gained, int((after > before).sum())))
        return [(words, count) for words, count in found if count]

    @cached_property
    def sizes(self) -> dict[Metric, float]:
        """For each metric that changes noticeably in some case, its mean size in those units."""
        return {
            metric: float(np.abs(changes).mean() / metric.noticeable)
            for metric, changes in self.changes.items()
            if (np.abs(changes) >= metric.noticeable).any()
        }

    @property
    def matters(self) -> bool:
        """Whether any verdict changes, or any metric noticeably."""
        return bool(self.flips or self.sizes)

    @property
    def is_nil(self) -> bool:
        """Whether nothing changes beyond rounding."""
        tiny = all((np.abs(changes) < _ROUNDING).all() for changes in self.changes.values())
        return tiny and not self.flips

    @property
    def strength(self) -> tuple[int, float]:
        """Orders contrasts: by the verdicts that change, and then by the metrics."""
        return sum(count for _, count in self.flips), sum(self.sizes.values())

    def effects(self) -> str:
        """Return the changes as a predicate, such as "makes these 3 plans 31% slower"."""
        phrases = [words.format(runs=self._runs(count)) for words, count in self.flips]
        ranked = sorted(self.sizes, key=self.sizes.__getitem__, reverse=True)
        is_first_mean = True
        for metric, size in self.sizes.items():
            is_minor = size < _MINOR_SHARE * self.sizes[ranked[0]]
            if metric in ranked[:_MOST_METRICS_NAMED] and not is_minor:
                words, is_mean = self._effect(metric, is_first_mean)
                phrases.append(words)
                is_first_mean &= not is_mean
        return listed(phrases)

    def _runs(self, count: int) -> str:
        if self.cases == 1:
            return "the run"
        return all_of(count, "runs") if count == self.cases else f"{count} of {self.cases} runs"

    def _effect(self, metric: Metric, says_mean: bool) -> tuple[str, bool]:
        """Return the words for a metric's change, and whether they give a mean with its range."""
        changes, unit = self.changes[metric], metric.change_unit
        among = ""
        if len(changes) < self.cases:
            among = f" in the {len(changes)} of {self.cases} runs that can be compared"
        if abs(changes.mean()) < _CONSISTENT_SHARE * np.abs(changes).mean():
            ends = f"{rounded(changes.min())} to {amount('+' + rounded(changes.max()), unit)}"
            return f"changes the {metric.noun} by {ends}{among}", False

        # A run that goes the other way shows as a negative end of the range.
        is_more = changes.mean() > 0
        sizes = changes if is_more else -changes
        words = (metric.more if is_more else metric.less).format(
            noun=metric.noun,
            size=amount(rounded(sizes.mean()), unit),
            sample="delivery" if among else self._sample(),
        )
        least, most = rounded(sizes.min()), rounded(sizes.max())
        if least != most:
            words += f"{' on average' if says_mean else ''} ({least} to {amount(most, unit)})"
        return words + among, least != most

    def _sample(self) -> str:
        grid = self.summary.grid
        if grid.map_count:
            return "delivery"
        return "this plan" if grid.plan_count == 1 else f"these {grid.plan_count} plans"
