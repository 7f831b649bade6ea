"""Sentences that give the range of a study's results, where no level serves as a baseline."""

from collections.abc import Callable

import numpy as np

from mlc_model.arrays import Bools, Floats
from mlcsim.reports.wording import number
from mlcsim.study.factors import Factor, Quantity
from mlcsim.study.metrics import GAMMA, MU, TIME, Metric
from mlcsim.study.prose import all_of, amount, listed
from mlcsim.study.summary import Summary, change

_MOST_NAMED = 3
_RANGES = {TIME: "takes {}", MU: "needs {}", GAMMA: "has a planar gamma of {}"}

_Table = Callable[[str], Floats]
"""Gives a figure as `[level or input, case]`."""


def of_levels(summary: Summary, factor: Factor) -> str:
    """Return how many of a factor's levels pass, and which have the least and the most."""
    names = [factor.text(level) for level in range(len(factor.levels))]
    return _survey(factor.noun, names, lambda key: summary.by_level(key, factor))


def of_inputs(summary: Summary) -> str:
    """Return the same for the maps and plans of a study that varies nothing."""
    grid = summary.grid
    noun = "plan" if not grid.map_count else "input" if grid.plan_count else "map"
    names = grid.input_names
    return _survey(noun, names, lambda key: summary.values[key].reshape(len(names), -1))


def of_thresholds(summary: Summary) -> str:
    """Return how far the searched key can go before the runs fail."""
    search, values = summary.grid.study.threshold, summary.values
    assert search is not None
    key = Quantity(search.key)

    def runs(chosen: Bools, singular: str, plural: str) -> str:
        count = int(chosen.sum())
        if summary.runs == 1:
            return f"the run {singular}"
        if count == summary.runs:
            return f"{all_of(count, 'runs')} {plural}"
        return f"{count} of {summary.runs} runs {singular if count == 1 else plural}"

    clauses = []
    for passes_above, direction in ((1, "down"), (0, "up")):
        if (chosen := values["passes_above"] == passes_above).any():
            found = values["threshold"][chosen]
            ends = dict.fromkeys(f"{end:.4g}" for end in (found.min(), found.max()))
            limit = key.of(" to ".join(ends))
            clauses.append(f"{runs(chosen, 'passes', 'pass')} {direction} to {limit}")
    if clauses and summary.runs == 1:
        clauses.append(summary.examples[0]["first_failure"])
    both_ends = f"with {key.of(f'{search.low:g}')} and of {search.high:g}"
    if (chosen := values["passes_at_both_ends"] == 1).any():
        clauses.append(f"{runs(chosen, 'passes', 'pass')} both {both_ends}")
    if (chosen := values["passed"] == 0).any():
        clauses.append(f"{runs(chosen, 'fails', 'fail')} both {both_ends}")
    return "; ".join(clauses)


def _survey(noun: str, names: list[str], table: _Table) -> str:
    ran = table("ran")
    passes, on_target = ((table(key) == 1).all(axis=1) for key in ("passed", "on_target"))
    several_runs = ran.shape[1] > 1
    verdicts = _verdicts(noun, names, passes, on_target) + (" in every run" if several_runs else "")
    clauses = [verdicts]
    if (never := ~(ran == 1).any(axis=1)).any():
        clauses.append(f"{_named(names, never) or never.sum()} could not be run")
    ranges = [_range(metric, names, table(metric.key)) for metric in _RANGES]
    if any(ranges):
        lead = "on average, delivery " if several_runs else "delivery "
        clauses.append(lead + listed([words for words in ranges if words]))
    return "; ".join(clauses)


def _verdicts(noun: str, names: list[str], passes: Bools, on_target: Bools) -> str:
    if len(names) == 1:
        passing = "passes" if passes[0] else "does not pass"
        return f"the {noun} {passing} and is {'' if on_target[0] else 'not '}on target"
    if passes.all() and on_target.all():
        return f"{all_of(len(names), noun + 's')} pass and are on target"

    def share(chosen: Bools, singular: str, plural: str) -> str:
        count = int(chosen.sum())
        if count in (0, len(names)):
            return f"all {plural}" if count else f"none {singular}"
        words = f"{count} {singular if count == 1 else plural}"
        if 2 * count > len(names):
            others = _named(names, ~chosen, "or")
            return f"{words} (not {others})" if others else words
        return f"{words} ({which})" if (which := _named(names, chosen)) else words

    passing = share(passes, "passes", "pass")
    return f"of the {len(names)} {noun}s, {passing} and {share(on_target, 'is on target', 'are on target')}"


def _named(names: list[str], chosen: Bools, last_word: str = "and") -> str:
    """Return the chosen names, or "" if they are too many to list."""
    indices = np.flatnonzero(chosen)
    return listed([names[k] for k in indices], last_word) if len(indices) <= _MOST_NAMED else ""


def _range(metric: Metric, names: list[str], values: Floats) -> str:
    """Return a metric's least and greatest mean, over the cases that all the names have."""
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    common = values[rows][:, ~np.isnan(values[rows]).any(axis=0)]
    if not common.size:
        return ""
    means = common.mean(axis=1)
    least, most = means.argmin(), means.argmax()
    texts = [amount(number(means[k], 1), metric.unit) for k in (least, most)]
    if not abs(change(metric, means[most], means[least])) >= metric.noticeable:
        return _RANGES[metric].format(texts[0] if texts[0] == texts[1] else f"about {texts[0]}")
    ends = [f"{text} ({names[rows[k]]})" for text, k in zip(texts, (least, most), strict=True)]
    return _RANGES[metric].format(f"{ends[0]} to {ends[1]}")
