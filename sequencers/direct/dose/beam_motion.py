"""A beam of a plan while it is fitted: its field, its motion, and the bixels that it feeds."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mlc_model.arrays import Floats, Ints
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam
from sequencers.direct.beam import beam_of
from sequencers.direct.dose_rate import least_step_mu
from sequencers.direct.field import Field
from sequencers.direct.limits import Limits, repaired
from sequencers.direct.motion import Motion
from sequencers.direct.timing import Pace, moving_time_s, pace_of
from sequencers.direct.variables import usual_mu_bounds


@dataclass(frozen=True, eq=False)
class BeamMotion:
    """A fixed beam, which has one sector, or an arc with a sector for each of the case's beams.

    Attributes:
        field: The leaf pairs that are fitted, on the machine at this beam's energy and dose rate.
        motion: Their tips, and the MU.
        grids: For each sector, an empty map and the bixel in each cell, as from `DoseCase.grid`.
        peaks_mu: For each sector, about the highest fluence of its sweep.
        gantry_deg: For an arc, the angle at each point.
    """

    field: Field
    motion: Motion
    grids: list[tuple[FluenceMap, Ints]]
    peaks_mu: Floats
    gantry_deg: Floats | None = None

    @property
    def sector(self) -> Ints:
        """The sector to which the MU of each point count."""
        return self.motion.sector_at(self.motion.progress)

    @property
    def pace(self) -> Pace:
        """What sets the duration of each step."""
        return pace_of(self.motion, self.field.machine, self.field.machine.beam.max_mu_s)

    @property
    def moving_time_s(self) -> float:
        """The time of all steps and MU, without ramps and delays."""
        return moving_time_s(self.pace, self.motion.tips_mm, self.motion.mu)

    @property
    def least_mu(self) -> Floats:
        """The least MU of each point: for a segment, or for the machine's lowest dose rate."""
        machine = self.field.machine
        usual_mu, _ = usual_mu_bounds(self.motion, machine, float(self.peaks_mu.max()))
        return np.maximum(usual_mu, least_step_mu(self.motion, machine, machine.beam.min_mu_s))

    def with_mu(self, mu: Floats) -> Self:
        """Return the beam with other MU at its points."""
        return replace(self, motion=replace(self.motion, mu=mu))

    def repaired(self, limits: Limits) -> Self:
        """Return the beam within every rule of the machine."""
        beam = replace(self, motion=repaired(self.motion, self.field, limits))
        return beam.with_mu(np.maximum(beam.motion.mu, beam.least_mu))

    def beam(self) -> Beam:
        """Return the control points that deliver the motion."""
        beam = beam_of(self.motion, self.field)
        return beam if self.gantry_deg is None else replace(beam, gantry_deg=self.gantry_deg)
