"""Judging one log of a review. This is the work that is shared out among processes."""

import hashlib
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

from machine_profiles.machine import Machine
from mlc_io.logs.formats import delivery_of
from mlc_io.logs.track import BeamNeverOnError
from mlc_model.delivery import BeamDelivery, Delivery
from mlc_model.errors import InputError
from mlc_model.leaf_names import vendor_names
from mlc_model.plan import Beam, Leaf
from mlcsim.logs.finding import LogFile
from mlcsim.logs.rows import NO_PLAN_FAILURE, BeamRow, Status, beam_figures
from verifier.criteria import Criteria
from verifier.logs.leaf_health import ErrorByGantry, LeafHealth, error_by_gantry, leaf_health
from verifier.logs.plan_library import PlanFile, find_plan, plan_and_machine
from verifier.logs.plan_match import (
    format_of,
    match_beams,
    notes_with_plan,
    on_machine,
    treatment_beams,
)
from verifier.logs.resumption import Portion, joined, portion_of
from verifier.report import BeamReport
from verifier.verification import verify

_NARROW_FIELD = "a field this narrow is judged by its leaf positions, and not by its fluence"


class JudgedBeam(NamedTuple):
    """A row and, if its beam was judged, its MLC's name, its leaves' measures and its portion.

    Beams with the same `fingerprint` have the same samples.
    """

    row: BeamRow
    mlc: str | None = None
    leaves: tuple[Leaf, ...] = ()
    health: LeafHealth | None = None
    by_gantry: ErrorByGantry | None = None
    portion: Portion | None = None
    fingerprint: bytes = b""
    vendor_names: tuple[str, ...] = ()
    machine: str = ""


class Resumption(NamedTuple):
    """The plan of a beam that took several logs, and each of them with the beam's place in it."""

    plan: PlanFile
    parts: list[tuple[LogFile, int]]


@dataclass(frozen=True)
class Judge:
    """The settings of a review. `plans` is None where logs are judged by their own set points."""

    criteria: Criteria
    machine: Machine | None
    plans: Sequence[PlanFile] | None
    names: bool

    def judge_log(self, file: LogFile) -> list[JudgedBeam]:
        """Return a log's treatment beams, none for imaging, or one row that says what went wrong."""
        try:
            return self._read_and_judge(file)
        except Exception as error:
            return self.lost_log(file, error)

    def judge_resumed(self, resumption: Resumption) -> BeamRow:
        """Return the row of a beam that is put together from several logs."""
        try:
            return self._join_and_judge(resumption)
        except Exception as error:
            return self.lost_resumed(resumption, error)

    def lost_log(self, file: LogFile, error: Exception) -> list[JudgedBeam]:
        """Return a row for an unexpected error, so that one log does not cost a month's review."""
        if isinstance(error, BrokenExecutor):
            cause = "the process that judged it was killed twice, perhaps for lack of memory"
        else:
            # The error's own text could hold a name.
            cause = f"mlcsim met an error of its own ({type(error).__name__})"
        reason = (
            f"{cause}; run 'mlcsim log' on this file alone, or 'mlcsim verify --log' with its "
            "plan, to see it"
        )
        return [self._unjudged(file, Status.NOT_JUDGED, reason)]

    def lost_resumed(self, resumption: Resumption, error: Exception) -> BeamRow:
        """Do as `lost_log`, for a beam of several logs."""
        first_file, _ = resumption.parts[0]
        return self.lost_log(first_file, error)[0].row

    def _join_and_judge(self, resumption: Resumption) -> BeamRow:
        logs = [delivery_of(file.stored) for file, _ in resumption.parts]
        plan, _ = plan_and_machine(resumption.plan.path, format_of(logs[0]))
        matches = [
            match_beams(log, plan)[index]
            for log, (_, index) in zip(logs, resumption.parts, strict=True)
        ]
        parts = [match.delivery for match in matches]
        notes = dict.fromkeys(note for log in logs for note in notes_with_plan(log, matches))
        if len(parts) > 1:
            *earlier, last = (f"{part.actual.total_mu:.1f}" for part in parts)
            story = f"interrupted and resumed: {', '.join(earlier)} and {last} MU are added up"
        else:
            story = "the beams that this log left undone were given next"
        whole = replace(logs[0], notes=(story, *notes))
        beams = [joined(parts, whole.period_s)]
        (judged,) = self._with_plan(resumption.parts[0][0], whole, beams, resumption.plan)
        return replace(judged.row, resumed_in=tuple(f.number for f, _ in resumption.parts[1:]))

    def _read_and_judge(self, file: LogFile) -> list[JudgedBeam]:
        try:
            log = delivery_of(file.stored)
        except BeamNeverOnError as error:
            return [self._unjudged(file, Status.FAILED, str(error))] if error.ordered_mu else []
        except InputError as error:
            return [self._unjudged(file, Status.DAMAGED, str(error))]
        if not (beams := treatment_beams(log)):
            return []
        try:
            return self._judge(file, replace(log, beams=tuple(beams)))
        except InputError as error:
            return [self._unjudged(file, Status.NOT_JUDGED, str(error))]

    def _judge(self, file: LogFile, log: Delivery) -> list[JudgedBeam]:
        if self.plans is None:
            return self._by_set_points(file, log)
        found = find_plan(log, self.plans)
        if found is None:
            return [_without_plan(beam) for beam in self._by_set_points(file, log)]
        plan, matches = found
        log = replace(log, notes=tuple(notes_with_plan(log, matches)))
        judged = self._with_plan(file, log, [match.delivery for match in matches], plan)
        return [
            beam._replace(
                portion=portion_of(
                    match, file.number, k, beam.row.logged_at, plan.number, beam.fingerprint
                )
            )
            for k, (beam, match) in enumerate(zip(judged, matches, strict=True))
        ]

    def _by_set_points(self, file: LogFile, log: Delivery) -> list[JudgedBeam]:
        if self.machine:
            log = on_machine(log, self.machine)
        report = verify(log, None, self.criteria)
        return [self._judged(file, log, beam, None) for beam in report.beams]

    def _with_plan(
        self, file: LogFile, log: Delivery, beams: list[BeamDelivery], plan: PlanFile
    ) -> list[JudgedBeam]:
        planned, own_machine = plan_and_machine(plan.path, format_of(log))
        machine = self.machine or own_machine
        log = replace(log, beams=tuple(beams), machine=machine, absolute_mu=True, plan=planned)
        report = verify(log, None, self.criteria)
        return [self._judged(file, log, beam, plan) for beam in report.beams]

    def _judged(
        self, file: LogFile, log: Delivery, beam: BeamReport, plan: PlanFile | None
    ) -> JudgedBeam:
        delivery, errors = beam.delivery, beam.tracking.leaves
        record = delivery.record
        assert record is not None
        row = BeamRow(
            file.number,
            logged_at=record.logged_at or file.time,
            format=record.format.value,
            plan=plan.number if plan else None,
            notes=(*log.notes, _NARROW_FIELD) if beam.tracking.is_narrow_field else log.notes,
            file=str(file.stored.file) if self.names else None,
            plan_file=str(plan.path) if plan and self.names else None,
            **beam_figures(beam, log.absolute_mu),
        )
        names = vendor_names(delivery.actual, delivery.maker)
        return JudgedBeam(
            row,
            _mlc_name(delivery),
            tuple(names),
            leaf_health(delivery, errors),
            error_by_gantry(delivery, errors),
            fingerprint=_fingerprint(delivery.actual),
            vendor_names=tuple(names.values()),
            machine=log.machine.name if isinstance(log.machine, Machine) else "",
        )

    def _unjudged(self, file: LogFile, status: Status, reason: str) -> JudgedBeam:
        path = str(file.stored.file) if self.names else None
        return JudgedBeam(BeamRow(file.number, status, file.time, failures=(reason,), file=path))


def _without_plan(beam: JudgedBeam) -> JudgedBeam:
    status = Status.NO_PLAN if beam.row.passed else beam.row.status
    failures = (*beam.row.failures, NO_PLAN_FAILURE)
    return beam._replace(row=replace(beam.row, status=status, failures=failures))


def _fingerprint(actual: Beam) -> bytes:
    """Return a digest of a beam's meter and of enough of its positions to tell it from others."""
    some_samples = slice(None, None, 1 + len(actual.mu) // 100)
    return hashlib.sha256(actual.mu.tobytes() + actual.all_axes(some_samples).tobytes()).digest()


def _mlc_name(delivery: BeamDelivery) -> str:
    """Return a name that is the same for all the logs that may be of one machine."""
    record, layers = delivery.record, delivery.actual.layers
    assert record is not None
    pairs = " and ".join(str(layer.pairs) for layer in layers)
    finest_mm = min(abs(layer.edges_mm[1:] - layer.edges_mm[:-1]).min() for layer in layers)
    name = f"{pairs} pairs, the finest {finest_mm:.3g} mm wide, in {record.format}s"
    return name if record.serial is None else f"{name} of machine {record.serial}"
