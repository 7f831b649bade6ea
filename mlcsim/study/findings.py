"""What a study found, in a sentence for each thing that it varied."""

import math
from itertools import takewhile

from mlcsim.study.contrast import Contrast
from mlcsim.study.factors import Factor
from mlcsim.study.no_effect import reason
from mlcsim.study.overview import of_inputs, of_levels, of_thresholds
from mlcsim.study.prose import capitalised, listed
from mlcsim.study.summary import Summary

_MOST_LEVELS_NAMED = 3
_CLOSE_LEVELS = 0.1


def findings(summary: Summary) -> list[str]:
    """Return the sentences. The first is about the threshold, or else the first factor."""
    if summary.errors == summary.runs:
        return [_sentence(f"no run could be done: {summary.first_errors[0]['error']}")]
    found = [finding(summary, factor) for factor in summary.factors]
    if summary.grid.study.threshold:
        return [_sentence(of_thresholds(summary)), *found]
    return found or [_sentence(of_inputs(summary))]


def finding(summary: Summary, factor: Factor) -> str:
    """Return the sentence about one factor."""
    if factor.is_numeric:
        return _sentence(_of_numbers(summary, factor))
    # Among several machines or methods, none is the natural baseline, so their range is given.
    is_survey = factor.name in ("machine", "method") and len(factor.levels) > 2
    if is_survey and not summary.grid.study.threshold:
        return _sentence(of_levels(summary, factor))
    return _sentence(_of_names(summary, factor))


def _sentence(text: str) -> str:
    return f"{capitalised(text).removesuffix('.')}."


def _of_names(summary: Summary, factor: Factor) -> str:
    """Describe the levels with the largest effects, and then those with none."""
    others = (level for level in factor.in_order if level != factor.baseline)
    contrasts = [Contrast(summary, factor, factor.baseline, level) for level in others]
    moving = sorted((c for c in contrasts if c.matters), key=lambda c: c.strength, reverse=True)
    clauses = [
        f"{_subject(contrast, is_first=not k)} {contrast.effects()}"
        for k, contrast in enumerate(moving[:_MOST_LEVELS_NAMED])
    ]
    if rest := moving[_MOST_LEVELS_NAMED:]:
        clauses.append(f"the report has {len(rest)} more")
    if idle := [contrast for contrast in contrasts if not contrast.matters]:
        names = listed([factor.text(contrast.after) for contrast in idle], "or")
        if clauses:
            clauses.append(f"{names} makes {_no_difference(idle)}")
        else:
            first = factor.phrase(idle[0].after).removesuffix(factor.text(idle[0].after))
            baseline = factor.text(factor.baseline)
            clauses.append(f"{first}{names} in place of {baseline} makes {_no_difference(idle)}")
    return "; ".join(clauses)


def _of_numbers(summary: Summary, factor: Factor) -> str:
    """Describe the levels below the baseline and those above it, the side that matters first."""
    order = factor.in_order
    place = order.index(factor.baseline)
    sides = [
        [Contrast(summary, factor, factor.baseline, level) for level in side]
        for side in (order[:place][::-1], order[place + 1 :])
        if side
    ]
    if not any(contrast.matters for side in sides for contrast in side):
        span = factor.with_unit(f"{factor.text(order[0])} to {factor.text(order[-1])}")
        every = [contrast for side in sides for contrast in side]
        return f"from {span}, the {factor.noun} makes {_no_difference(every)}"
    sides.sort(key=lambda side: max(contrast.strength for contrast in side), reverse=True)
    return "; ".join(
        clause for k, side in enumerate(sides) for clause in _of_side(side, is_first=not k)
    )


def _of_side(side: list[Contrast], is_first: bool) -> list[str]:
    """Describe the contrasts on one side of the baseline, which are in order away from it."""
    summary, factor = side[0].summary, side[0].factor
    levels = [contrast.after for contrast in side]

    def idle_clause(contrasts: list[Contrast]) -> str:
        span = f"{factor.text(contrasts[0].before)} to {factor.text(contrasts[-1].after)}"
        return f"from {factor.with_unit(span)} it makes {_no_difference(contrasts)}"

    idle_start = list(takewhile(lambda contrast: not contrast.matters, side))
    if len(idle_start) == len(side):
        return [idle_clause(side)]

    idle_end = _plateau(summary, factor, levels[len(idle_start) :])
    nearer = side[: len(side) - len(idle_end)]
    strongest = max(reversed(nearer), key=lambda contrast: contrast.strength)
    clauses = [f"{_subject(strongest, is_first)} {strongest.effects()}"]
    return clauses + [idle_clause(idle) for idle in (idle_start, idle_end) if _is_flat(idle)]


def _is_flat(idle: list[Contrast]) -> bool:
    """Return whether levels that give the same results do so for more than being close together."""
    if not any(contrast.is_comparable for contrast in idle):
        return False
    first, last = (idle[0].factor.levels[level] for level in (idle[0].before, idle[-1].after))
    is_close = math.isclose(first, last, rel_tol=_CLOSE_LEVELS)
    return not is_close or all(contrast.is_nil for contrast in idle)


def _plateau(summary: Summary, factor: Factor, levels: list[int]) -> list[Contrast]:
    """Return the contrasts from the first level after which nothing changes to each later one."""
    for place, level in enumerate(levels[:-1]):
        if not Contrast(summary, factor, level, levels[-1]).matters:
            onwards = [Contrast(summary, factor, level, far) for far in levels[place + 1 :]]
            if not any(contrast.matters for contrast in onwards):
                return onwards if _is_flat(onwards) else []
    return []


def _subject(contrast: Contrast, is_first: bool) -> str:
    factor = contrast.factor
    if is_first:
        return f"{factor.phrase(contrast.after)} in place of {factor.text(contrast.before)}"
    text = factor.text(contrast.after)
    return factor.with_unit(text) if factor.is_numeric else text


def _no_difference(contrasts: list[Contrast]) -> str:
    """Return the object of "makes", with the reason if it is the same for all the contrasts."""
    compared = [contrast for contrast in contrasts if contrast.is_comparable]
    if not compared:
        return "no difference that could be measured"
    is_nil = all(contrast.is_nil for contrast in compared)
    words = "no difference" if is_nil else "almost no difference"
    why, *other_reasons = {reason(contrast) for contrast in compared}
    return f"{words}, since {why}" if why and not other_reasons else words
