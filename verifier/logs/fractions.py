"""Fractions in which a plan's beams were not all given, or not equally often."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import timedelta

from verifier.logs.plan_library import PlanFile
from verifier.logs.resumption import Portion

_BETWEEN_FRACTIONS = timedelta(hours=4)
"""Two fractions on one day are given further apart than this."""


def uneven_fractions(portions: Sequence[Portion], plans: Sequence[PlanFile]) -> Iterator[str]:
    """Yield a sentence for each fraction that lacks a beam or repeats one.

    The portions are in order of time, and include no copies.
    """
    for fraction in _fractions(portions):
        first = fraction[0]
        shares: dict[int, float] = defaultdict(float)
        for portion in fraction:
            shares[portion.beam] += portion.given_mu / portion.total_mu
        # A beam that was cut short has failed already, and counts as given once.
        times = Counter({beam: max(round(share), 1) for beam, share in shares.items()})
        due = _beams_due(plans[first.plan - 1], set(times))
        where = f"plan {first.plan}" + (f" on {first.time:%Y-%m-%d}" if first.time else "")
        if absent := [str(beam) for beam in due if not times[beam]]:
            yield f"{where}: there is no log of beam {', '.join(absent)}"
        elif len({times[beam] for beam in due}) > 1:
            counts = ", ".join(f"{times[beam]} of beam {beam}" for beam in due)
            yield f"{where}: its beams were not given equally often; the deliveries are {counts}"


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
