"""`delivered_plan`: a delivery as a plan, from which a planning system can compute the dose given."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from mlc_io.plans.selection import by_beam, listed
from mlc_model.angles import apart_deg
from mlc_model.arguments import checked_switch
from mlc_model.delivery import BeamDelivery, Delivery
from mlc_model.errors import InputError
from mlc_model.plan import Beam, Plan
from simulator.fluence import Aperture, Head, enclosing, pixel_grid
from verifier.logs.beam_fit import MU_SLACK
from verifier.logs.delivered.beam import (
    DeliveredBeam,
    on_planned_points,
    start_mu,
    uncrossed,
    with_more_points,
)
from verifier.logs.plan_match import treatment_beams
from verifier.logs.resumption import is_short, joined

MOST_MEAN_PERCENT = 0.3
MOST_RMS_PERCENT = 0.5
"""Control points hold a delivery if their fluence is within these of its own."""

_PIXEL_MM = 1.0
_CUTOFF_SHARE = 0.1
_MOST_POINTS = 500
"""Points are added up to this many, unless the machine's profile states its own limit."""

_NOTED_COUCH_DEG = 0.5
_OVERLAP = (
    "opposing leaves overlap in the delivery, which no plan can state; here they only touch, "
    "and leak between their tips, so its fluence is off by {}"
)


class FluenceError(NamedTuple):
    """Fluence less the delivery's, on the 1 mm pixels that got over a tenth of its peak.

    Attributes:
        mean_percent: The mean, as a share of the delivery's mean.
        rms_percent: The RMS, as a share of the delivery's peak.
    """

    mean_percent: float
    rms_percent: float

    @property
    def share_of_limits(self) -> float:
        """Above 1, one of the two figures is beyond its limit."""
        return max(abs(self.mean_percent) / MOST_MEAN_PERCENT, self.rms_percent / MOST_RMS_PERCENT)

    def __str__(self) -> str:
        return f"{self.mean_percent:+z.2f}% in the mean and {self.rms_percent:.2f}% RMS"


def delivered_plan(delivery: Delivery | Sequence[Delivery], *, add_points: bool = False) -> Plan:
    """Return what was delivered as a plan, for a planning system to compute its dose.

    Each beam keeps its plan's settings and control points. Their MU, leaves, jaws and angles are
    those that fit the delivery best. A beam that was interrupted ends where it stopped, and a beam
    that gave no dose is left out. Write the result with `write_plan`, giving the original RT Plan
    as the template; the file is marked as not for treatment.

    Args:
        delivery: The result of `simulate` or `match_log`, or a list of those of one fraction of one
            plan. The parts of a beam that was resumed are joined. A log without its plan has only
            the segments or set points that it shows, and no energy or isocentre.
        add_points: Add control points to a beam whose own do not bring its fluence within 0.3% in
            the mean and 0.5% RMS of the delivery's.

    Returns:
        The plan. Its notes say how close its fluence is, and what was cut short or left out.

    Raises:
        InputError: If no dose was given, the deliveries are of different plans, or a DynaLog comes
            without its plan.

    Examples:
        >>> import mlcsim
        >>> plan = mlcsim.sequence(mlcsim.FluenceMap.from_array([[20, 20]]), "ideal")
        >>> fault = {"kind": "bank_offset", "bank": "right", "mm": 1}
        >>> given = delivered_plan(mlcsim.simulate(plan, "ideal", [fault]))
        >>> float(given.beams[0].layers[0].right_mm[0, 0].round(3))
        11.0
    """
    deliveries = _checked(delivery)
    add_points = checked_switch(add_points, "add_points")
    machine = deliveries[0].machine if isinstance(deliveries[0].machine, Machine) else None
    original = deliveries[0].plan or Plan((), machine.name if machine else "")
    if machine and any(beam.unmounted for beam in deliveries[0].beams):
        # The leaves are no longer those of the linac that the plan names.
        original = replace(original, machine=machine.name)
    beams: list[Beam] = []
    errors: list[FluenceError] = []
    remarks: list[tuple[int, str]] = []
    for parts in _whole_beams(deliveries):
        given = parts[0] if len(parts) == 1 else _joined(parts, deliveries[0].period_s)
        delivered, error, fit_error = _delivered_beam(given, machine, add_points)
        beam = delivered.beam
        if any(_is_same_beam(beam, earlier) for earlier in beams):
            number = 1 + max(each.number for each in (*original.beams, *beams))
            # Logs that come without their plan each count their beams from 1.
            if original.beams:
                remarks.append((beam.number, f"it was given again, which is beam {number} here"))
            beam = replace(beam, number=number, name="")
        texts = _remarks(parts, delivered, fit_error, add_points)
        remarks += [(beam.number, text) for text in texts]
        if error.share_of_limits > 1 >= fit_error.share_of_limits:
            remarks.append((beam.number, _OVERLAP.format(error)))
        beams.append(beam)
        errors.append(error)

    notes = (*_overall_notes(original, beams, errors), *by_beam(remarks))
    return replace(original, beams=tuple(beams), notes=notes, delivered=True)


def fluence_error(beam: Beam, actual: Beam, head: Head) -> FluenceError:
    """Return how far the fluence of a beam is from that of a delivery's `actual` beam."""
    apertures = Aperture(beam), Aperture(actual)
    x_mm, y_mm = pixel_grid(enclosing([each.box() for each in apertures], 2.0), _PIXEL_MM)
    own, given = (each.fluence(x_mm, y_mm, head) for each in apertures)
    if not given.any():
        return FluenceError(0.0, 0.0)
    counted = given > _CUTOFF_SHARE * given.max()
    difference = (own - given)[counted]
    return FluenceError(
        float(100 * difference.mean() / given[counted].mean()),
        float(100 * np.sqrt(np.mean(difference**2)) / given.max()),
    )


def _checked(given: Delivery | Sequence[Delivery]) -> list[Delivery]:
    deliveries = list(given) if isinstance(given, list | tuple) else [given]
    checked = [each for each in deliveries if isinstance(each, Delivery)]
    if not checked or len(checked) < len(deliveries):
        raise InputError(
            "delivered_plan takes a Delivery, or a list of them: call simulate or match_log first"
        )
    if not all(each.absolute_mu for each in checked):
        raise InputError("a DynaLog has no absolute MU; give it its plan's with match_log first")
    if len({_identity(each.plan) for each in checked}) > 1:
        raise InputError("these deliveries are of different plans; give those of one at a time")
    if not any(beam.actual.total_mu for each in checked for beam in treatment_beams(each)):
        raise InputError("no beam gave any dose, so there is no delivered plan")
    return checked


def _identity(plan: Plan | None) -> tuple[object, ...] | None:
    """Return what two readings of one plan's file have in common."""
    if plan is None:
        return None
    return tuple((beam.number, beam.mu.tobytes(), beam.all_axes().tobytes()) for beam in plan.beams)


def _is_same_beam(first: Beam, second: Beam) -> bool:
    return (first.number, first.fraction_group) == (second.number, second.fraction_group)


def _whole_beams(deliveries: list[Delivery]) -> list[list[BeamDelivery]]:
    """Return the beams that gave dose, each with those that took it up, in the order given."""
    given = [beam for each in deliveries for beam in treatment_beams(each) if beam.actual.total_mu]
    chains: list[list[BeamDelivery]] = []
    for beam in sorted(given, key=start_mu):
        unfinished = next((chain for chain in chains if _takes_up(beam, chain)), None)
        if unfinished is None:
            chains.append([beam])
        else:
            unfinished.append(beam)
    return sorted(chains, key=lambda chain: given.index(chain[0]))


def _takes_up(beam: BeamDelivery, chain: list[BeamDelivery]) -> bool:
    """Tell whether a logged beam goes on from where the parts before it stopped."""
    first, planned = chain[0], beam.planned
    with_plans = all(each.record and each.record.has_plan for each in (first, beam))
    if not with_plans or not _is_same_beam(first.planned, planned):
        return False
    reached_mu = start_mu(first) + sum(part.actual.total_mu for part in chain)
    slack_mu = max(MU_SLACK * planned.total_mu, 1.0)
    if not is_short(reached_mu, planned.total_mu, first.record):
        return False
    if beam.actual.total_mu > planned.total_mu - reached_mu + slack_mu:
        return False
    # One fixed aperture does not show where its log began, and any part of it is like any other.
    is_one_aperture = not np.ptp(planned.all_axes(), axis=0).any()
    return is_one_aperture or abs(start_mu(beam) - reached_mu) <= slack_mu


def _joined(parts: list[BeamDelivery], period_s: float) -> BeamDelivery:
    whole = joined(parts, period_s)
    assert whole.record is not None
    return replace(whole, record=replace(whole.record, start_mu=start_mu(parts[0])))


def _delivered_beam(
    given: BeamDelivery, machine: Machine | None, add_points: bool
) -> tuple[DeliveredBeam, FluenceError, FluenceError]:
    """Return the beam, its error, and its error against the delivery with overlapping tips shut."""
    head = Head.of(machine, given.planned)
    most_points = machine.controller.max_control_points if machine else np.inf
    most_points = _MOST_POINTS if most_points == np.inf else int(most_points)
    delivered = on_planned_points(given)
    # No plan can state tips that overlap, however many control points it has.
    shut = uncrossed(given.actual)
    error = fluence_error(delivered.beam, shut, head)
    while add_points and error.share_of_limits > 1:
        finer = with_more_points(delivered, most_points)
        if finer is None:
            break
        delivered, error = finer, fluence_error(finer.beam, shut, head)
    if shut is given.actual:
        return delivered, error, error
    return delivered, fluence_error(delivered.beam, given.actual, head), error


def _overall_notes(original: Plan, beams: list[Beam], errors: list[FluenceError]) -> Iterator[str]:
    worst = max(range(len(beams)), key=lambda k: errors[k].share_of_limits)
    which = f" at most (beam {beams[worst].number})" if len(beams) > 1 else ""
    yield f"the delivered plan's fluence differs from the delivery's by {errors[worst]}{which}"
    groups = {beam.fraction_group for beam in beams}
    due = [beam for beam in original.beams if not groups.isdisjoint(beam.groups)]
    if absent := [b.number for b in due if not any(_is_same_beam(b, given) for given in beams)]:
        yield f"the delivered plan lacks {listed(absent)}, of which no dose is on record"


def _remarks(
    parts: list[BeamDelivery], delivered: DeliveredBeam, error: FluenceError, add_points: bool
) -> Iterator[str]:
    """Yield what the reader of a dose from this beam should know."""
    planned, beam, from_mu = parts[0].planned, delivered.beam, start_mu(parts[0])
    if len(parts) > 1:
        yield f"it is joined from {len(parts)} logs"
    if from_mu:
        yield f"it begins where its log took it up, at {from_mu:.1f} MU"
    if is_short(reached_mu := from_mu + beam.total_mu, planned.total_mu, parts[-1].record):
        yield f"it ends where it stopped, at {reached_mu:.1f} of {planned.total_mu:.1f} MU"
    if len(beam.mu) > len(planned.mu):
        yield f"it has {len(beam.mu)} control points in place of {len(planned.mu)}"
    if error.share_of_limits > 1:
        remedy = "no more may be added" if add_points else "--add-points adds more"
        yield f"its control points cannot hold the delivery, and are off by {error}; {remedy}"
    if (couch_deg := apart_deg(beam.couch_deg, delivered.planned.couch_deg)) > _NOTED_COUCH_DEG:
        yield (
            f"its couch is {couch_deg:.1f} degrees from the plan's; if image guidance turned it "
            "to line up the patient, set it back before computing dose"
        )
    for name in beam.unmodelled:
        yield f"add its {name} again before computing dose"
