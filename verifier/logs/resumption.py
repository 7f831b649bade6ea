"""Beams that were interrupted in one log and resumed in another."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from mlc_model.angles import unwrapped_deg
from mlc_model.axes import ANGLE_SOURCES
from mlc_model.delivery import Activity, BeamDelivery
from mlc_model.log_record import CouchErrors, LogRecord
from mlc_model.plan import Beam
from verifier.logs.beam_fit import MU_SLACK
from verifier.logs.plan_match import Match

_SAME_SESSION = timedelta(hours=12)
_SHORT_SHARE = 0.002
"""A beam that lacks more than this share of its MU, and more than a meter rounds, is short."""


class Portion(NamedTuple):
    """The stretch of a planned beam that one logged beam delivered.

    Attributes:
        log: The log's number.
        match: The beam's place among the log's matches.
        time: When the log was written, if known.
        plan: The plan's number.
        place: The beam's place in the plan.
        beam: Its number there.
        fingerprint: What this portion shares only with those that have the same samples.
        recorder: The kind of log and its number of leaves; logs that differ in these never join.
        total_mu: The planned beam's MU.
        start_mu: The plan's MU at which the log begins.
        given_mu: The MU that the log holds.
        ordered_mu: The MU that it says were ordered, or 0.
        is_short: Whether it holds fewer MU than the planned beam.
        anywhere: Whether the apertures leave `start_mu` open, as those of an open field do.
        from_the_top: Whether the log says that the machine set out to give the whole beam.
        owed_mu: The MU of other beams that the log says were to follow, and did not.
    """

    log: int
    match: int
    time: datetime | None
    plan: int
    place: int
    beam: int
    fingerprint: bytes
    recorder: tuple[str, int]
    total_mu: float
    start_mu: float
    given_mu: float
    ordered_mu: float
    is_short: bool
    anywhere: bool
    from_the_top: bool
    owed_mu: float


def is_short(given_mu: float, total_mu: float, record: LogRecord | None) -> bool:
    """Tell whether a beam stopped before its total, by more than its log's meter could be wrong."""
    return total_mu - given_mu > max(_SHORT_SHARE * total_mu, record.mu_resolution if record else 0)


def portion_of(
    match: Match, log: int, index: int, time: datetime | None, plan: int, fingerprint: bytes
) -> Portion:
    """Return what a matched beam delivered of its plan."""
    record, total_mu = match.delivery.record, match.delivery.planned.total_mu
    assert record is not None
    given_mu, start_mu = match.delivery.actual.total_mu, match.fit.start_mu
    ordered_mu = record.ordered_mu or 0.0
    slack_mu = MU_SLACK * total_mu
    return Portion(
        log,
        index,
        time,
        plan,
        match.place,
        match.delivery.planned.number,
        fingerprint,
        (record.format, match.delivery.actual.leaf_count),
        total_mu,
        start_mu,
        given_mu,
        ordered_mu,
        is_short=is_short(given_mu, total_mu, record),
        anywhere=match.fit.anywhere,
        from_the_top=start_mu < slack_mu and ordered_mu > total_mu - slack_mu,
        owed_mu=record.later_mu
        + (ordered_mu - total_mu if ordered_mu > total_mu + slack_mu else 0),
    )


def resumed_beams(portions: Sequence[Portion]) -> Iterator[list[Portion]]:
    """Yield the portions, given in order of time, that together are one delivery of a beam.

    A whole beam is yielded by itself if its log stopped before other beams, and the next log of
    that plan gave them.
    """
    by_beam, by_plan = defaultdict(list), defaultdict(list)
    for portion in portions:
        by_beam[portion.plan, portion.place, portion.recorder].append(portion)
        by_plan[portion.plan].append(portion)
    for waiting in by_beam.values():
        if any(portion.time is None for portion in waiting):
            # With no times to go by, the names may have put a resumption before its beginning.
            waiting = _beginnings_first(waiting)
        while waiting:
            chain = [waiting.pop(0)]
            while waiting and _resumes(chain, waiting[0]):
                chain.append(waiting.pop(0))
            if len(chain) > 1 or _was_made_up(chain[0], by_plan[chain[0].plan]):
                yield chain


def _beginnings_first(portions: list[Portion]) -> list[Portion]:
    """Return the short portions in the order of their MU, if they are those of a single delivery."""
    short = [portion for portion in portions if portion.is_short]
    if not short or sum(each.given_mu for each in short) > short[0].total_mu * (1 + MU_SLACK):
        return portions
    whole = [portion for portion in portions if not portion.is_short]
    short.sort(key=lambda each: (not each.from_the_top, each.start_mu, -each.ordered_mu))
    return short + whole


def _resumes(chain: list[Portion], following: Portion) -> bool:
    """Tell whether a portion takes up a beam where those before it left off."""
    first, slack_mu = chain[0], max(MU_SLACK * following.total_mu, 1.0)
    reached_mu = sum(portion.given_mu for portion in chain)
    unfinished = reached_mu < first.total_mu * (1 - _SHORT_SHARE)
    if not (first.is_short and unfinished and following.is_short):
        return False
    # After a stop in the first few MU, only the order tells the rest from a fresh start.
    orders_the_rest = abs(first.total_mu - reached_mu - following.ordered_mu) < reached_mu / 2
    if following.from_the_top and not orders_the_rest:
        return False
    # A copy under another name or date gave no more dose.
    if any(portion.fingerprint == following.fingerprint for portion in chain):
        return False
    if first.start_mu > slack_mu and not first.anywhere:
        return False
    if following.anywhere:
        return _in_one_session(chain[-1], following)
    return abs(following.start_mu - reached_mu) <= slack_mu


def _in_one_session(earlier: Portion, later: Portion) -> bool:
    return earlier.time is None or later.time is None or later.time - earlier.time < _SAME_SESSION


def _was_made_up(portion: Portion, of_plan: list[Portion]) -> bool:
    """Tell whether the beams that a log left undone came next."""
    if portion.is_short or not portion.owed_mu:
        return False
    done = {each.place for each in of_plan if each.log == portion.log}
    given_mu = 0.0
    for later in of_plan[of_plan.index(portion) + 1 :]:
        if later.place in done or not _in_one_session(portion, later):
            break
        given_mu += later.given_mu
    return given_mu >= portion.owed_mu * (1 - MU_SLACK)


def joined(parts: Sequence[BeamDelivery], period_s: float) -> BeamDelivery:
    """Return the parts of a matched beam as one, with an interruption of one sample between each."""
    first, last = parts[0].record, parts[-1].record
    assert first is not None and last is not None
    # What each log had ordered, and why it stopped, is settled now that the plan's MU are the test.
    record = replace(
        first,
        ordered_mu=None,
        start_mu=0.0,
        later_mu=last.later_mu if len(parts) > 1 else 0.0,
        mu_resolution=len(parts) * first.mu_resolution,
        fault=last.fault and len(parts) > 1,
        control_point=None,
        couch=_worst_couch(parts),
    )
    from_mu = np.cumsum([0.0, *(part.actual.total_mu for part in parts)])
    steps_s = [np.append(period_s, np.diff(part.time_s)) for part in parts]
    time_s = np.cumsum(np.concatenate(steps_s)) - period_s
    activity = [np.append(part.activity, Activity.INTERRUPTION) for part in parts]
    limiting_leaf = [np.append(part.limiting_leaf, -1) for part in parts]
    return BeamDelivery(
        parts[0].planned,
        _end_to_end([part.expected for part in parts], from_mu, time_s),
        _end_to_end([part.actual for part in parts], from_mu, time_s),
        np.concatenate(activity)[:-1],
        np.concatenate(limiting_leaf)[:-1],
        record=record,
        maker=parts[0].maker,
    )


def _worst_couch(parts: Sequence[BeamDelivery]) -> CouchErrors | None:
    known = [part.record.couch for part in parts if part.record and part.record.couch]
    return CouchErrors(*map(max, zip(*known, strict=True))) if known else None


def _end_to_end(beams: list[Beam], from_mu: np.ndarray, time_s: np.ndarray) -> Beam:
    mu = np.concatenate([beam.mu + start for beam, start in zip(beams, from_mu, strict=False)])
    axes = np.concatenate([beam.all_axes() for beam in beams])
    for axis in ANGLE_SOURCES:
        column = beams[0].layout.column(axis)
        axes[:, column] = unwrapped_deg(axes[:, column])
    # The expected MU of one part may have run a little ahead of where the next begins.
    return beams[0].with_axes(np.maximum.accumulate(mu), axes, time_s)
