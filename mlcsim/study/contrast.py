"""Two levels of a factor, compared in runs that differ in nothing else."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlc_model.arrays import Floats
from mlcsim.study.factors import Factor
from mlcsim.study.metrics import Metric
from mlcsim.study.prose import amount, listed, rounded
from mlcsim.study.summary import Summary, change, known

_MOST_METRICS_NAMED = 3
_ROUNDING = 1e-6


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
        largest = sorted(self.sizes, key=self.sizes.__getitem__)[-_MOST_METRICS_NAMED:]
        phrases += [self._effect(metric) for metric in self.sizes if metric in largest]
        return listed(phrases)

    def _runs(self, count: int) -> str:
        if self.cases == 1:
            return "the run"
        return f"all {count} runs" if count == self.cases else f"{count} of {self.cases} runs"

    def _effect(self, metric: Metric) -> str:
        changes, unit = self.changes[metric], metric.change_unit
        low, high = float(changes.min()), float(changes.max())
        among = ""
        if len(changes) < self.cases:
            among = f" in the {len(changes)} of {self.cases} runs that can be compared"
        if low <= -metric.noticeable and high >= metric.noticeable:
            ends = f"{rounded(low)} to {amount('+' + rounded(high), unit)}"
            return f"changes the {metric.noun} by {ends}{among}"

        # The few runs that go the other way do so unnoticeably, and show as a negative end.
        sign = 1 if high >= metric.noticeable else -1
        least, most = map(rounded, sorted((sign * low, sign * high)))
        words = (metric.more if sign > 0 else metric.less).format(
            noun=metric.noun,
            size=amount(rounded(sign * float(changes.mean())), unit),
            sample="delivery" if among else self._sample(),
        )
        if least != most:
            words += f" on average ({least} to {amount(most, unit)})"
        return words + among

    def _sample(self) -> str:
        grid = self.summary.grid
        if grid.map_count:
            return "delivery"
        return "this plan" if grid.plan_count == 1 else f"these {grid.plan_count} plans"
