"""Trying every case, and shrinking the first failure of each kind."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from mlcsim.check.cases import Case
from mlcsim.check.subject import Breach, Subject

_MOST_KINDS = 10
_MOST_RESTARTS = 10

_MOST_SHRINKING_HANGS = 3
"""Each costs a timeout."""


class Failure(NamedTuple):
    """The simplest case that was found for one kind of fault."""

    case: Case
    fault: Breach


class CheckResult(NamedTuple):
    """How many cases were tried and declined, each kind of failure, and why the rest were skipped."""

    tried: int
    declined: int
    failures: list[Failure]
    cut_short: str | None = None


def search(subject: Subject, cases: Iterable[Case], shrink: bool = True) -> CheckResult:
    """Try the cases in order, going on after a failure to look for other kinds."""
    failures: dict[str, Failure] = {}
    tried = declined = restarts = 0
    for case in cases:
        tried += 1
        # The replay takes most of the time, and is a second opinion on a result that passed.
        verdict = subject.judge(case, replay=not failures)
        declined += verdict.declined
        restarts += verdict.restart
        for fault in verdict.faults:
            if fault.kind not in failures:
                first = Failure(case, fault)
                failures[fault.kind] = _shrunk(subject, first) if shrink else first

        cut_short = None
        if "hangs" in failures:
            cut_short = "each hang costs a timeout"
        elif restarts >= _MOST_RESTARTS:
            cut_short = f"it had to be started anew {restarts} times"
        elif len(failures) >= _MOST_KINDS:
            cut_short = f"it fails in {len(failures)} ways already"
        if cut_short and shrink:
            return CheckResult(tried, declined, list(failures.values()), cut_short)
    return CheckResult(tried, declined, list(failures.values()))


def _shrunk(subject: Subject, failure: Failure) -> Failure:
    """Take any simpler case with the same kind of fault, until there is none."""
    seen: set[str] = set()
    hangs = 0
    candidates: Iterator[Case] = failure.case.simpler()
    while hangs < _MOST_SHRINKING_HANGS and (case := next(candidates, None)) is not None:
        name = repr(case.to_dict())
        if name in seen:
            continue
        seen.add(name)
        for fault in subject.judge(case, replay=failure.fault.rule == "clean_replay").faults:
            hangs += fault.rule == "hangs"
            if fault.kind == failure.fault.kind:
                failure = Failure(case, fault)
                candidates = case.simpler()
    return failure
