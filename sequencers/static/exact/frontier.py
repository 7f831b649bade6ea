"""Which (segment count, MU) pairs could still beat the best plan, and the order to try them in."""

from collections.abc import Callable, Iterator

from mlc_model.arrays import Ints
from mlc_model.decomposition import Decomposition
from sequencers.static.exact.row_search import NO, STOP, UNKNOWN, WORK
from sequencers.static.objective import Objective

Attempt = Callable[[int, int], Decomposition | int]
"""Look for a plan within that many segments and MU: the plan, NO, or UNKNOWN if work ran out."""

_FIRST_WORK = 1_000_000
_STALLS_PER_ROUND = 2


class Frontier:
    """The best plan so far, and for each MU total the most segments that are known not to do.

    Splitting a weight in two keeps a plan's MU, so if n segments cannot do, fewer cannot either.
    """

    def __init__(
        self, objective: Objective, first: Decomposition, level: int, cutoff: float
    ) -> None:
        self.objective, self.best = objective, first
        self.least_count = objective.least_count
        self._level, self._cutoff = level, cutoff
        self._too_few: dict[int, int] = {}

    @property
    def lower_bound(self) -> float:
        open_costs = (self.objective.cost(counts[0], total) for total, counts in self._open())
        return min(open_costs, default=self._to_beat)

    def close(self, attempt: Attempt, control: Ints, most_work: float = float("inf")) -> None:
        """Try the open pairs until none is left, the search is stopped or the work is spent.

        Each gets a ration of work, which grows from round to round. That keeps both the plan and
        the bound improving on a hard map, and the outcome independent of the clock.
        """
        ration = _FIRST_WORK
        while any(self._open()):
            stalls = 0
            for total, _ in self._open():
                for end in (-1, 0):
                    while counts := self._counts(total):
                        if control[STOP] or most_work <= 0:
                            return
                        control[WORK] = ration
                        answer = attempt(counts[end], total)
                        most_work -= ration - control[WORK]
                        if isinstance(answer, Decomposition):
                            self.best = answer
                        elif answer == NO:
                            self._too_few[total] = counts[end]
                        elif answer == UNKNOWN:
                            break
                stalls += bool(self._counts(total))
                if stalls == _STALLS_PER_ROUND:
                    break
            ration *= 2

    @property
    def _to_beat(self) -> float:
        return min(self.objective.value(self.best), self._cutoff)

    def _counts(self, total: int) -> range:
        fewest = max(self.least_count, self._too_few.get(total, 0) + 1, -(-total // self._level))
        return range(fewest, self.objective.most_segments(total, self._to_beat) + 1)

    def _open(self) -> Iterator[tuple[int, range]]:
        total = self.objective.least_mu
        while total <= self.objective.most_mu:
            most = self.objective.most_segments(total, self._to_beat)
            if most < self.least_count or most * self._level < total:
                return
            if counts := self._counts(total):
                yield total, counts
            total += 1
