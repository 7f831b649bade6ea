"""Moving one beam: as it is if the new machine can deliver it so, and otherwise fitted anew."""

from dataclasses import replace

import numpy as np

from machine_profiles.capability import settings_on
from machine_profiles.machine import Machine
from mlc_model.arrays import Floats, runs
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam, Layer, Plan
from mlcsim.sequencer import outcome_of
from sequencers.direct.aperture import static_candidates
from sequencers.direct.dynamic import balanced
from sequencers.direct.field import Field, Rectangle
from sequencers.direct.obstacles import obstacle_in_head
from sequencers.direct.path import turns
from sequencers.direct.problem import Candidate, Outcome, Problem, chosen
from sequencers.direct.refit import Original, field_of, refitted
from sequencers.pipeline.map_to_plan import at_dose_rate_of
from simulator.fluence import Aperture, Head
from simulator.replay import simulate
from verifier.fluence.planar import compare_beams
from verifier.rules import broken_rules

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
        collimator_deg=(beam.collimator_deg + 90) % 360,
        collimator_path_deg=None if path_deg is None else path_deg + 90,
    )


def _pixel_edges(low_mm: float, high_mm: float) -> Floats:
    """Return the edges of pixels of at most 1 mm, which end exactly at both positions."""
    return np.linspace(low_mm, high_mm, int(np.ceil(high_mm - low_mm)) + 1)


def _stops(beam: Beam) -> int:
    return len(runs(beam.beam_on)) - 1


class BeamMove:
    """One beam on its way from `source` to `machine`. `notes` grow as the work is done."""

    def __init__(self, beam: Beam, source: Machine, machine: Machine) -> None:
        self._source, self._machine = source, machine
        settings, self.notes = settings_on(machine, beam.settings)
        self.beam = beam if settings == beam.settings else beam.with_settings(settings)
        self.stays_as_it_is = self._suits_already()
        if not self.stays_as_it_is and beam.leaf_axis != "x":
            self.beam = with_leaves_along_x(self.beam)
            self.notes.append(
                "the collimator is turned by 90 degrees, since the leaves travelled along y"
            )
        self._original = Original(self.beam, source, self._fluence, self._replay)
        self.field: Field | None = field_of(self._original, at_dose_rate_of(settings, machine))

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
        return found.beam

    def _suits_already(self) -> bool:
        """Return whether the new machine has the same head, and can deliver the beam unchanged."""
        beam, source, machine = self.beam, self._source, self._machine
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
        if not has_head or lost_x or lost_y:
            return False
        return not broken_rules(beam, machine, assumed_too=True)

    def _fitted(self, field: Field) -> Candidate:
        """Fit an arc or a set of segments on its own control points, and a sliding window afresh."""
        beam = self.beam
        if turns(beam):
            return refitted(self._original, field)
        if not beam.is_dynamic:
            kept = refitted(self._original, field)
            # One open field stays one. Where there are segments already, a few more change little.
            if kept.outcome.has_margin or kept.motion.points == 1:
                return kept
            others = map(self._with_old_settings, static_candidates(self._problem(field)))
            return chosen([kept, *others])
        swept = self._with_old_settings(balanced(self._problem(field))[0])
        if swept.outcome.has_margin and swept.outcome.gamma_pass >= _CLOSE_PERCENT:
            return swept
        return min(swept, refitted(self._original, field), key=lambda each: each.outcome.miss)

    def _problem(self, field: Field) -> Problem:
        target = self._fluence(self.beam, field.box, margin_mm=0.0)

        def replay(beam: Beam, _target: FluenceMap, _machine: Machine) -> Outcome:
            return self._replay(self._with_old_values(beam))

        return Problem(target, field.machine, replay, seed=0, most_points=None)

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
        (delivery,) = simulate(Plan((beam,)), self._machine).beams
        planar = compare_beams(
            delivery.actual, Head.of(self._machine), self.beam, Head.of(self._source)
        )
        return outcome_of(planar, delivery)

    def _shortfall(self, found: Candidate, field: Field) -> str:
        outcome = found.outcome
        text = f"the nearest beam found is off target: {outcome.gamma_pass:.1f}% pass planar gamma"
        if turns(self.beam):
            text += f", and {outcome.worst_sector:.1f}% in the worst sector"
        text += f", with a mean error of {outcome.mean_error:+.1f}%"
        cause = obstacle_in_head(self._problem(field), found)
        return f"{text}; {cause}" if cause else text
