"""What both methods of `optimize_dose` are asked, and what they return."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from machine_profiles.capability import settings_on
from machine_profiles.energy import EnergyLike
from machine_profiles.machine import Machine
from mlc_io.dose.goals import Goal, limits_of
from mlc_model.arrays import Floats
from mlc_model.beam_settings import BeamSettings
from mlc_model.dose_case import DoseCase
from mlc_model.errors import InputError
from mlc_model.plan import Beam, Plan
from sequencers.pipeline.map_to_plan import at_dose_rate_of


class Miss(NamedTuple):
    """A limit that a plan does not keep.

    Attributes:
        structure: The structure whose dose is limited, or "" for a limit on MU.
        limit: Its key, such as "d95_min_gy" or "max_mu".
        wanted, reached: The limit and the plan's own figure, in Gy or MU.
    """

    structure: str
    limit: str
    wanted: float
    reached: float

    @property
    def by(self) -> float:
        """The size of the miss, in Gy or MU."""
        return abs(self.reached - self.wanted)

    def __str__(self) -> str:
        name, unit = f"{self.structure} {self.limit}".strip(), "Gy" if self.structure else "MU"
        return (
            f"{name} = {self.wanted:g} does not hold: the replay gives {self.reached:.4g} {unit}, "
            f"a miss of {self.by:.2g} {unit}"
        )


@dataclass(frozen=True, eq=False)
class DoseResult:
    """The plan that `optimize_dose` found, and its dose.

    With "direct", the figures are those of a simulated delivery. With "convex", they are what that
    model expects.

    Attributes:
        plan: A beam for each of the case's beams, or one arc.
        objective: The weighted sum of squared dose errors over the voxels, in Gy squared.
        dose_gy: The dose in each voxel.
        bixel_mu: The MU that reach each of the case's bixels, leakage included.
        case: The dose case. Give it to `verify`, with `goals`, to judge a delivery's dose.
        goals: The goal of each structure, as checked.
        misses: The limits that "direct" could not keep. Each has `structure`, `limit`, `wanted`,
            `reached` and `by`, and is also among the plan's `notes`.
    """

    plan: Plan
    objective: float
    dose_gy: Floats
    bixel_mu: Floats
    case: DoseCase
    goals: dict[str, Goal]
    misses: tuple[Miss, ...] = ()


@dataclass(frozen=True, eq=False)
class DoseProblem:
    """A case, its goals and a machine, with the arguments of `optimize_dose` that all methods take.

    Raises:
        InputError: If the goals do not suit the case, or an arc does not suit the case or machine.
    """

    case: DoseCase
    goals: dict[str, Goal]
    machine: Machine
    max_mu: float | None = None
    max_beam_mu: float | None = None
    arc: bool = False
    energy: EnergyLike | None = None

    def __post_init__(self) -> None:
        for structure in self.goals:
            # This refuses a structure that is missing or empty.
            self.case.voxels(structure)
        if not any(goal.weight for goal in self.goals.values()):
            raise InputError(
                "no goal has a dose_gy or a weight, so there is nothing to optimise; add one"
            )
        if not self.arc:
            return
        if not (self.machine.mlc.dynamic and self.machine.gantry.arcs):
            part = "the gantry" if self.machine.mlc.dynamic else "leaves"
            raise InputError(
                f"{self.machine.name} cannot move {part} with the beam on; choose another machine"
            )
        if len(set(self.case.settings)) > 1:
            raise InputError(
                "the case's beams differ in couch angle, isocentre, energy or dose rate, so they "
                "cannot be the sectors of one arc"
            )

    @cached_property
    def beam_machines(self) -> list[Machine]:
        """For each of the case's beams, the machine at that beam's energy and dose rate."""
        return [at_dose_rate_of(settings, self.machine) for settings, _ in self._settings]

    def plan_of(self, beams: Sequence[Beam], notes: Sequence[str] = ()) -> Plan:
        """Return the plan of one arc, or of fixed beams, which get the case's angles in turn."""
        placed = []
        for index, (beam, (settings, _)) in enumerate(zip(beams, self._settings, strict=False)):
            if self.arc:
                beam = replace(beam, name="Arc")
            else:
                beam = replace(beam, number=index + 1, gantry_deg=self.case.gantry_deg[[index]])
            placed.append(beam.with_settings(settings))
        changes = dict.fromkeys(note for _, remarks in self._settings for note in remarks)
        return Plan(tuple(placed), self.machine.name, (*changes, *notes))

    def arc_bounds_deg(self) -> Floats:
        """Return the gantry angles between which the sectors of the arc lie, in their order."""
        _, starts_deg, ends_deg = zip(*self.case.sectors(), strict=True)
        # The sectors run from -180 to 180 degrees; a full turn more keeps the angles positive.
        return np.array([starts_deg[0], *ends_deg]) + 360

    def misses(self, dose_gy: Floats, beam_mu: Floats) -> tuple[Miss, ...]:
        """Return the limits that a dose breaks, or the MU of each beam or sector."""
        found = []
        for structure, limit in limits_of(self.goals):
            reached_gy = limit.measured_gy(dose_gy[self.case.voxels(structure)])
            if limit.excess_gy(reached_gy) > 0:
                found.append(Miss(structure, limit.key, limit.gy, reached_gy))
        for key, most_mu, reached_mu in (
            ("max_mu", self.max_mu, beam_mu.sum()),
            ("max_beam_mu", self.max_beam_mu, beam_mu.max()),
        ):
            if most_mu is not None and reached_mu > most_mu:
                found.append(Miss("", key, most_mu, float(reached_mu)))
        return tuple(found)

    @cached_property
    def _settings(self) -> list[tuple[BeamSettings | None, list[str]]]:
        """Each beam's energy, couch and so on for this machine, and notes on any change."""
        stated = self.case.settings or [None] * len(self.case.gantry_deg)
        return [settings_on(self.machine, each, self.energy) for each in stated]
