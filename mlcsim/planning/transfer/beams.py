"""Moving one beam: as it is if the new machine can deliver it so, and otherwise fitted anew."""

from dataclasses import dataclass, replace

import numpy as np

from machine_profiles.capability import (
    changed_filter,
    settings_on,
    with_changed_filter,
    without_changed_filter,
)
from machine_profiles.energy import EnergyLike
from machine_profiles.machine import Machine
from mlc_model.angles import wrapped_deg
from mlc_model.arrays import Floats, runs
from mlc_model.beam_settings import FFF
from mlc_model.delivery import BeamDelivery
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam, Layer, Plan
from mlcsim.planning.sequencing import demands_of, outcome_of
from sequencers.direct.aperture import static_candidates
from sequencers.direct.dynamic import balanced
from sequencers.direct.field import Field, Rectangle
from sequencers.direct.obstacles import obstacle_in_head
from sequencers.direct.path import turns
from sequencers.direct.problem import Candidate, Outcome, Problem, chosen
from sequencers.direct.refit import Original, field_of, refitted
from sequencers.pipeline.map_to_plan import at_dose_rate_of, steady
from simulator.fluence import Aperture, Head
from simulator.replay import simulate
from verifier.criteria import Criteria
from verifier.fluence.planar import PlanarComparison, compare_beams
from verifier.metrics.plan import lowest_dose_rate_mu_min
from verifier.rules import broken_rules, needs_too_low_a_rate

_CLOSE_PERCENT = 98.0
_MARGIN_MM = 10.0


def with_leaves_along_x(beam: Beam) -> Beam:
    """Return the same beam with its collimator turned by 90 degrees, if its leaves travel along y."""
    if beam.leaf_axis == "x":
        return beam
    path_deg = beam.collimator_path_deg
    return replace(
        beam,
        leaf_axis="x",
        # The turned collimator's x is the old y, and its y the old -x.
        layers=tuple(
            Layer(-layer.edges_mm[::-1], layer.left_mm[:, ::-1], layer.right_mm[:, ::-1])
            for layer in beam.layers
        ),
        x_jaws_mm=beam.y_jaws_mm,
        y_jaws_mm=None if beam.x_jaws_mm is None else -beam.x_jaws_mm[:, ::-1],
        collimator_deg=wrapped_deg(beam.collimator_deg + 90),
        collimator_path_deg=None if path_deg is None else path_deg + 90,
    )


def _pixel_edges(low_mm: float, high_mm: float) -> Floats:
    """Return the edges of pixels of at most 1 mm, which end exactly at both positions."""
    return np.linspace(low_mm, high_mm, int(np.ceil(high_mm - low_mm)) + 1)


def _distance(candidate: Candidate) -> tuple[bool, bool, float]:
    """Rank those with margin first, then those on target, and each group by its error."""
    outcome = candidate.outcome
    return not outcome.has_margin, not outcome.on_target, outcome.miss


def _needs_lower_rate(beam: Beam, machine: Machine) -> bool:
    """Return whether some step of a beam that states one dose rate cannot be made at that rate."""
    assert beam.dose_rate_mu_min is not None
    lowest_mu_min = lowest_dose_rate_mu_min(beam, machine)
    return lowest_mu_min is not None and lowest_mu_min < (1 - 1e-6) * beam.dose_rate_mu_min


def _stops(beam: Beam) -> int:
    return len(runs(beam.beam_on)) - 1


@dataclass(frozen=True)
class TransferJob:
    """The old machine, the new one, and the arguments of `transfer` that bear on each beam."""

    source: Machine
    machine: Machine
    criteria: Criteria
    energy: EnergyLike | None = None
    fixed_dose_rate: bool = False
    accept_filter_change: bool = False


class BeamMove:
    """One beam on its way to the new machine. `notes` grow as the work is done.

    `from_dicom` says that the beam was read from an RT Plan. If that states no fluence mode, the
    beam has its machine's usual one. A beam made from a bare map has none, and no dose to spoil.
    """

    def __init__(self, beam: Beam, job: TransferJob, from_dicom: bool) -> None:
        self._job, self._demands = job, demands_of(job.criteria, job.fixed_dose_rate)
        self._source = job.source.for_beam(beam)
        self.notes: list[str] = []
        self.beam = self._with_new_settings(beam, from_dicom)
        self._machine = job.machine.for_beam(self.beam)
        self.stays_as_it_is = self._suits_already()
        if not self.stays_as_it_is and beam.leaf_axis != "x":
            self.beam = with_leaves_along_x(self.beam)
            self.notes.append(
                "the collimator is turned by 90 degrees, since the leaves travelled along y"
            )
        self._original = Original(self.beam, self._source, self._fluence, self._replay)
        self.field = field_of(self._original, at_dose_rate_of(self.beam.settings, self._machine))

    def moved(self) -> Beam:
        """Return the beam for the new machine."""
        if self.stays_as_it_is:
            return self.beam
        if self.field is None:
            raise InputError("it never opens with the beam on, so there is no fluence to move")
        found = self._fitted(self.field)
        if not found.outcome.on_target:
            self.notes.append(self._shortfall(found, self.field))
        if found.motion.dynamic and _stops(found.beam) > _stops(self.beam):
            self.notes.append(
                "the field is wider than the leaves' span, so the beam stops to move the carriages"
            )
        if found.beam.dose_rate_mu_min != self.beam.dose_rate_mu_min:
            self.notes.append(
                f"the dose rate is lowered to {found.beam.dose_rate_mu_min:g} MU/min, so that the "
                "gantry keeps up"
            )
        return found.beam

    def _with_new_settings(self, beam: Beam, from_dicom: bool) -> Beam:
        """Return the beam with the energy and the dose rate that it will have."""
        job, settings = self._job, beam.settings
        if job.machine != job.source or job.energy is not None:
            if from_dicom and settings.fluence_mode is None and not job.source.beam.flattened:
                settings = replace(settings, fluence_mode=FFF)
            on_machine, self.notes = settings_on(job.machine, settings, job.energy)
            settings = on_machine or settings
        before, after = job.source.energy_of(beam), job.machine.energy_of(settings)
        if not before.matches(after) and not self.notes:
            self.notes.append(
                f"the energy changes from {before} to {after}. The dose will differ, and must be "
                "calculated again"
            )
        if job.fixed_dose_rate:
            varied, settings = settings.dose_rate_changes, steady(settings, job.machine)
            if varied:
                self.notes.append("the dose rate varied, and is now fixed")
        new = beam if settings == beam.settings else beam.with_settings(settings)

        changes_filter = before.fff != after.fff and (from_dicom or beam.fluence_mode is not None)
        # A second change brings back the filter that the beam was planned with.
        is_other_filter = changes_filter != bool(changed_filter(beam))
        if job.accept_filter_change or not is_other_filter:
            return without_changed_filter(new)
        return with_changed_filter(new, after.fff) if changes_filter else new

    def _suits_already(self) -> bool:
        """Return whether the new machine has the same head, and can deliver the beam unchanged."""
        beam, source, machine = self.beam, self._source, self._machine
        if self._job.fixed_dose_rate and _needs_lower_rate(beam, machine):
            return False
        if machine == source:
            return machine.mlc.carries(beam)
        has_head = not beam.layers or (
            machine.mlc.carries(beam) and Head.of(machine) == Head.of(source)
        )
        lost_x = (
            beam.x_jaws_mm is not None and not machine.jaws.x and (source.jaws.x or not beam.layers)
        )
        lost_y = (
            beam.y_jaws_mm is not None and not machine.jaws.y and (source.jaws.y or not beam.layers)
        )
        if not has_head or lost_x or lost_y or needs_too_low_a_rate(beam, machine):
            return False
        return not broken_rules(beam, machine, assumed_too=True)

    def _fitted(self, field: Field) -> Candidate:
        """Fit an arc or a set of segments on its own control points, and a sliding window afresh."""
        beam = self.beam
        if turns(beam):
            return refitted(self._original, field, self._demands)
        if not beam.is_dynamic:
            kept = refitted(self._original, field, self._demands)
            return kept if kept.outcome.has_margin else self._with_other_segments(kept, field)
        swept = self._with_old_settings(balanced(self._problem(field))[0])
        if swept.outcome.has_margin and swept.outcome.gamma_pass >= _CLOSE_PERCENT:
            return swept
        return min(swept, refitted(self._original, field, self._demands), key=_distance)

    def _with_other_segments(self, kept: Candidate, field: Field) -> Candidate:
        """Try other numbers of segments. An open field gets more only to come on target."""
        is_open_field = kept.motion.points == 1
        if is_open_field and kept.outcome.on_target:
            return kept
        others = map(self._with_old_settings, static_candidates(self._problem(field)))
        best = chosen([kept, *others])
        if is_open_field and not best.outcome.on_target:
            return kept
        if is_open_field and best.motion.points > 1:
            self.notes.append(
                f"one segment would be off target, so the open field gets {best.motion.points}"
            )
        return best

    def _problem(self, field: Field) -> Problem:
        target = self._fluence(self.beam, field.box, margin_mm=0.0)

        def replay(beam: Beam, _target: FluenceMap, _machine: Machine) -> Outcome:
            return self._replay(self._with_old_values(beam))

        return Problem(target, field.machine, replay, 0, most_points=None, demands=self._demands)

    def _with_old_settings(self, candidate: Candidate) -> Candidate:
        return candidate._replace(beam=self._with_old_values(candidate.beam))

    def _with_old_values(self, beam: Beam) -> Beam:
        old = self.beam
        return replace(
            beam.with_settings(old.settings),
            number=old.number,
            name=old.name,
            gantry_deg=old.gantry_deg[:1],
            collimator_deg=old.collimator_deg,
        )

    def _fluence(self, part: Beam, box: Rectangle, margin_mm: float = _MARGIN_MM) -> FluenceMap:
        """Return what the old beam, or a part of it, gives through its own head."""
        x_mm = _pixel_edges(box.left - margin_mm, box.right + margin_mm)
        y_mm = _pixel_edges(box.lower - margin_mm, box.upper + margin_mm)
        return FluenceMap(Aperture(part).fluence(x_mm, y_mm, Head.of(self._source)), x_mm, y_mm)

    def _replay(self, beam: Beam) -> Outcome:
        return outcome_of(*self._delivered(beam), self._demands)

    def _delivered(self, beam: Beam) -> tuple[PlanarComparison, BeamDelivery]:
        """Deliver a new beam, and compare it with the old one."""
        (delivery,) = simulate(Plan((beam,)), self._machine).beams
        head, old_head = Head.of(self._machine), Head.of(self._source)
        planar = compare_beams(delivery.actual, head, self.beam, old_head, self._job.criteria)
        return planar, delivery

    def _shortfall(self, found: Candidate, field: Field) -> str:
        planar, _ = self._delivered(found.beam)
        text = (
            f"the nearest beam found is off target: {planar.gamma_pass_percent:.1f}% pass planar "
            f"gamma, with a mean error of {planar.mean_error_percent:+.1f}%"
        )
        if planar.sectors:
            mean = max((sector.mean_error_percent for sector in planar.sectors), key=abs)
            text += f" ({found.outcome.worst_sector:.1f}% and {mean:+.1f}% in the worst sectors)"
        if found.outcome.patch_mm2:
            text += f" and a patch of {found.outcome.patch_mm2:.0f} mm2"
        cause = obstacle_in_head(self._problem(field), found)
        return f"{text}; {cause}" if cause else text
