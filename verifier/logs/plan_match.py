"""Matching a log to its plan, so that the real delivery can be judged against what was planned."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from machine_profiles.lookup import MachineLike, load_machine
from machine_profiles.plan_match import choose_machine
from mlc_io.logs import dynalog, trajectory_log
from mlc_model.angles import wrapped_deg
from mlc_model.arrays import Floats
from mlc_model.delivery import BeamDelivery, Delivery
from mlc_model.errors import InputError
from mlc_model.log_record import LogFormat
from mlc_model.plan import Beam, Plan
from verifier.logs.beam_fit import MOST_MISMATCH_MM, MU_SLACK, BeamFit, in_plan_mu
from verifier.logs.readings import reading_for

_SETTLED_BY_PLAN = (
    dynalog.NO_ABSOLUTE_MU,
    dynalog.NO_DOSE_INDEX,
    dynalog.LEAVES_ASSUMED,
    trajectory_log.LAYERS_ASSUMED,
    trajectory_log.COUCH_ASSUMED,
)
_MU_BY_ANGLE = "an arc's DynaLog has no MU; they are the plan's at each gantry angle"


class Match(NamedTuple):
    """A logged beam with its plan attached, that beam's place in the plan, and how they fit.

    `notes` say what the plan settled that the log's format leaves open.
    """

    delivery: BeamDelivery
    place: int
    fit: BeamFit
    notes: tuple[str, ...] = ()


def match_log(log: Delivery, plan: Plan, machine: MachineLike | None = None) -> Delivery:
    """Attach to each beam of a log the beam of the plan that it delivered.

    Beams are matched by their apertures. MU and angles only decide between beams of one shape, so
    a beam given at the wrong angle, or cut short, is matched and then fails in `verify`. A DynaLog
    takes its MU from the plan: by its dose index or, in an arc, by its gantry angle.

    Args:
        log: The result of `read_log`.
        plan: The plan, which may hold beams that the log does not; a note lists them.
        machine: The profile that gives the rules and the head's physics. By default it is the
            one that fits the plan and writes this kind of log.

    Returns:
        The log, ready for `verify`, with the plan's beam numbers and leaf widths.

    Raises:
        InputError: A beam of the log is more than 3 mm, on average, from every beam of the plan.
    """
    if not isinstance(log, Delivery) or not isinstance(plan, Plan):
        raise InputError("match_log takes a Delivery and a Plan: call read_log and read_plan first")
    plan = _on_logged_leaves(plan, log)
    matches = match_beams(log, plan)
    notes = [*plan.notes, *notes_with_plan(log, matches)]
    places = {match.place for match in matches}
    if unused := [str(beam.number) for k, beam in enumerate(plan.beams) if k not in places]:
        notes.append(f"not in this log: beam {', '.join(unused)}")
    if machine is None:
        machine, _ = choose_machine(plan, format_of(log))
    return replace(
        log,
        beams=tuple(match.delivery for match in matches),
        machine=load_machine(machine),
        absolute_mu=True,
        notes=tuple(notes),
        plan=plan,
    )


def format_of(log: Delivery) -> LogFormat | None:
    """Return the kind of log that a delivery was read from, if any."""
    return next((beam.record.format for beam in log.beams if beam.record), None)


def notes_with_plan(log: Delivery, matches: Sequence[Match]) -> list[str]:
    """Return a log's notes as they stand once its plan is known."""
    notes = [note for note in log.notes if note not in _SETTLED_BY_PLAN]
    if dynalog.NO_DOSE_INDEX in log.notes:
        notes.append(_MU_BY_ANGLE)
    return [*notes, *dict.fromkeys(note for match in matches for note in match.notes)]


def treatment_beams(log: Delivery) -> list[BeamDelivery]:
    """Return a log's beams without the exposures of images."""
    return [beam for beam in log.beams if not (beam.record and beam.record.imaging)]


def match_beams(log: Delivery, plan: Plan) -> list[Match]:
    """Return the match of each treatment beam of a log; no planned beam is used twice."""
    waiting = treatment_beams(log) or list(log.beams)
    unused = dict(enumerate(_on_logged_leaves(plan, log).beams))
    matches: list[Match] = []
    while waiting:
        logged = waiting.pop(0)
        readings = {
            place: reading_for(in_plan_mu(logged, beam, log.absolute_mu), beam)
            for place, beam in unused.items()
        }
        fits = {place: reading.fit for place, reading in readings.items()}
        close = [place for place in fits if fits[place].distance_mm <= MOST_MISMATCH_MM]
        if not close:
            raise InputError(_no_match(logged, len(matches) + 1, plan, fits, log.absolute_mu))
        place = min(close, key=lambda k: fits[k].score)
        beam = unused.pop(place)
        logged, best_fit, notes = readings[place]
        if unused and logged.actual.total_mu > beam.total_mu * (1 + MU_SLACK) + 1:
            logged, *rest = _split(logged, beam.total_mu)
            waiting[:0] = rest
        matches.append(Match(_with_plan(logged, beam, best_fit.start_mu), place, best_fit, notes))
    return matches


def on_machine(log: Delivery, machine: MachineLike) -> Delivery:
    """Return a log with a machine's head and leaf widths. Its set points are not held to plan rules."""
    linac = load_machine(machine)
    edges_mm = linac.mlc.layer_edges_mm
    pairs = log.beams[0].actual.layout.pairs
    if edges_mm and tuple(len(edges) - 1 for edges in edges_mm) != pairs:
        raise InputError(f"the log has {_pairs_text(pairs)} leaf pairs, which {linac.name} has not")
    beams = tuple(
        replace(
            beam,
            planned=_with_edges(beam.planned, edges_mm),
            expected=_with_edges(beam.expected, edges_mm),
            actual=_with_edges(beam.actual, edges_mm),
        )
        for beam in log.beams
    )
    return replace(log, beams=beams, machine=linac)


def _on_logged_leaves(plan: Plan, log: Delivery) -> Plan:
    """Return the plan, with the log's leaf widths if its own file gave only their number."""
    if not log.beams:
        return plan
    return plan.on_leaves([layer.edges_mm for layer in log.beams[0].actual.layers])


def _pairs_text(pairs: tuple[int, ...]) -> str:
    return " and ".join(map(str, pairs))


def _no_match(
    logged: BeamDelivery, number: int, plan: Plan, fits: dict[int, BeamFit], absolute_mu: bool
) -> str:
    actual = logged.actual
    what = f"gantry {wrapped_deg(float(actual.gantry_deg[np.argmax(actual.beam_on)]), 0):.0f}"
    if absolute_mu:
        what += f", {actual.total_mu:.1f} MU"
    nearest = min(fits, key=lambda place: fits[place].distance_mm, default=None)
    if nearest is not None and np.isfinite(fits[nearest].distance_mm):
        why = (
            f"the nearest, beam {plan.beams[nearest].number}, has its leaves or jaws "
            f"{fits[nearest].distance_mm:.1f} mm away on average"
        )
    else:
        why = f"no beam that is left has its {_pairs_text(actual.layout.pairs)} leaf pairs"
        if logged.record and logged.record.by_gantry_angle:
            why += " and turns through its angles"
    return f"the log is not of this plan: its beam {number} ({what}) matches none; {why}"


def _split(logged: BeamDelivery, mu: float) -> list[BeamDelivery]:
    """Cut a logged beam in two where it pauses at that MU, as between beams at one angle."""
    at_that_mu = np.abs(logged.actual.mu[1:] - mu) <= MU_SLACK * mu + 0.1
    pauses = np.flatnonzero(~logged.actual.beam_on & at_that_mu)
    if not len(pauses):
        return [logged]
    cut = pauses[len(pauses) // 2] + 1
    first = _part(logged, slice(cut), slice(cut - 1))
    second = _part(logged, slice(cut, None), slice(cut, None))
    if first.record and second.record:
        # What the log says about its end belongs to the second part.
        left_mu = second.record.ordered_mu and second.record.ordered_mu - first.actual.total_mu
        first = replace(
            first, record=replace(first.record, ordered_mu=None, later_mu=0.0, fault=False)
        )
        second = replace(second, record=replace(second.record, ordered_mu=left_mu, start_mu=0.0))
    return [first, second]


def _part(logged: BeamDelivery, samples: slice, steps: slice) -> BeamDelivery:
    def cut(beam: Beam) -> Beam:
        mu = beam.mu[samples]
        return beam.with_axes(mu - mu[0], beam.all_axes(samples), logged.time_s[samples])

    record = logged.record and replace(logged.record, control_point=None)
    expected, actual = cut(logged.expected), cut(logged.actual)
    activity, leaf = logged.activity[steps], logged.limiting_leaf[steps]
    return BeamDelivery(
        expected, expected, actual, activity, leaf, record=record, maker=logged.maker
    )


def _with_plan(logged: BeamDelivery, planned: Beam, start_mu: float) -> BeamDelivery:
    edges_mm = tuple(layer.edges_mm for layer in planned.layers)
    # A log states no energy, and the head's physics depend on it.
    energy: dict[str, Any] = {"energy_mv": planned.energy_mv, "fluence_mode": planned.fluence_mode}
    expected, actual = (
        replace(_with_edges(beam, edges_mm), number=planned.number, **energy)
        for beam in (logged.expected, logged.actual)
    )
    record = logged.record and replace(logged.record, has_plan=True, start_mu=start_mu)
    return replace(logged, planned=planned, expected=expected, actual=actual, record=record)


def _with_edges(beam: Beam, edges_mm: tuple[Floats, ...]) -> Beam:
    """Return a beam with these leaf edges, if any are given and they differ from its own."""
    pairs = list(zip(beam.layers, edges_mm, strict=False))
    if all(np.array_equal(layer.edges_mm, edges) for layer, edges in pairs):
        return beam
    return replace(beam, layers=tuple(replace(layer, edges_mm=edges) for layer, edges in pairs))
