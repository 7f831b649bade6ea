"""Which logs make up a fraction, and whether it gave each beam of its plan once."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import timedelta

from verifier.logs.beam_fit import MU_SLACK
from verifier.logs.plan_library import PlanFile
from verifier.logs.resumption import Portion

_BETWEEN_FRACTIONS = timedelta(hours=4)
"""Two fractions on one day are given further apart than this."""

_ONCE = 1 + MU_SLACK
_MOST_DAYS_LISTED = 3


def uneven_fractions(portions: Sequence[Portion], plans: Sequence[PlanFile]) -> Iterator[str]:
    """Yield a sentence for each way in which a plan's fractions lack a beam or repeat one.

    The portions are in order of time, and include no copies.
    """
    days: dict[tuple[int, str], list[str]] = defaultdict(list)
    for fraction in _fractions(portions):
        first = fraction[0]
        if fault := _unevenness(fraction, plans[first.plan - 1]):
            days[first.plan, fault] += [f"{first.time:%Y-%m-%d}"] if first.time else []
    for (plan, fault), dates in days.items():
        when = ", ".join(dates)
        if len(dates) > _MOST_DAYS_LISTED:
            when = f"{len(dates)} occasions from {dates[0]} to {dates[-1]}"
        yield f"plan {plan} on {when}: {fault}" if dates else f"plan {plan}: {fault}"


def single_fractions(portions: Sequence[Portion]) -> Iterator[list[Portion]]:
    """Yield the portions of each fraction. Where logs have no dates, a beam's return starts one."""
    for fraction in _fractions(portions):
        if fraction[0].time is not None:
            yield fraction
            continue
        current: list[Portion] = []
        for portion in fraction:
            given_mu = sum(each.given_mu for each in current if each.place == portion.place)
            is_repeat = given_mu + portion.given_mu > _ONCE * portion.total_mu
            if given_mu and is_repeat and portion.log != current[-1].log:
                yield current
                current = []
            current.append(portion)
        yield current


def _unevenness(fraction: list[Portion], plan: PlanFile) -> str | None:
    shares: dict[int, float] = defaultdict(float)
    for portion in fraction:
        shares[portion.beam] += portion.given_mu / portion.total_mu
    # A beam that was cut short has failed already, and counts as given once.
    times = Counter({beam: max(round(share), 1) for beam, share in shares.items()})
    due = _beams_due(plan, set(times))
    if absent := [str(beam) for beam in due if not times[beam]]:
        return f"there is no log of beam {', '.join(absent)}"
    if len({times[beam] for beam in due}) > 1:
        counts = ", ".join(f"{times[beam]} of beam {beam}" for beam in due)
        return f"its beams were not given equally often; the deliveries are {counts}"
    return None


def _fractions(portions: Sequence[Portion]) -> list[list[Portion]]:
    """Return the runs of portions of one plan with no long break. The undated are one run."""
    fractions: list[list[Portion]] = []
    latest: dict[int, list[Portion]] = {}
    for portion in portions:
        if portion.plan not in latest or _apart(latest[portion.plan][-1], portion):
            latest[portion.plan] = []
            fractions.append(latest[portion.plan])
        latest[portion.plan].append(portion)
    return fractions


def _apart(earlier: Portion, later: Portion) -> bool:
    if earlier.time is None or later.time is None:
        return earlier.time != later.time
    return later.time - earlier.time > _BETWEEN_FRACTIONS


def _beams_due(plan: PlanFile, given: set[int]) -> list[int]:
    """Return the beams of the fraction group that is most like the beams given."""
    groups: dict[int, set[int]] = defaultdict(set)
    for outline in plan.outlines:
        for group in outline.fraction_groups:
            groups[group].add(outline.number)
    begun = [beams for beams in groups.values() if beams & given]
    likest = min(begun, key=lambda beams: len(beams ^ given))
    return sorted(likest)
