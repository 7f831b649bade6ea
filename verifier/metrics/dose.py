"""Turning delivered fluence back into dose, and judging it against the goals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from mlc_io.dose.goals import Goal, limits_of, prescription_gy
from mlc_model.arrays import Floats
from mlc_model.delivery import BeamDelivery
from mlc_model.dose_case import DoseCase
from mlc_model.dose_limit import DoseLimit, dose_at_volume_gy
from verifier.metrics.bixel_fluence import bixel_mu, uncounted_percent

TABLE_PERCENTS = (98, 95, 50, 10, 2)
"""The volumes at which every structure's dose is given, as D98 and so on."""

_DVH_LEVELS = 101
_DVH_HEADROOM = 1.03
_NOTICEABLE_UNCOUNTED_PERCENT = 1.0
_ROUNDING_GY = 1e-6


class GoalResult(NamedTuple):
    """One limit on one structure, with the dose that was planned and delivered.

    `limit` is its key, such as "max_gy" or "d95_min_gy". `met` says that the delivered dose keeps
    it, or misses it by no more than the tolerance.
    """

    structure: str
    limit: str
    limit_gy: float
    planned_gy: float
    delivered_gy: float
    met: bool

    @property
    def missed_by_gy(self) -> float:
        """How far the delivered dose is beyond the limit, whatever the tolerance; else 0."""
        excess_gy = DoseLimit(self.limit, self.limit_gy).excess_gy(self.delivered_gy)
        return excess_gy if excess_gy > _ROUNDING_GY else 0.0


@dataclass(frozen=True, eq=False)
class DoseReport:
    """The dose of a delivery, and whether it meets the goals.

    Attributes:
        case: The dose case.
        goals: The outcome of each limit.
        planned_gy, delivered_gy: The dose in each voxel, both through the machine's head.
        tolerance_gy: How far a limit may be missed and still be met.
        uncounted_percent: The share of the fluence through open leaves that falls where the case
            has no bixel.
    """

    case: DoseCase
    goals: tuple[GoalResult, ...]
    planned_gy: Floats
    delivered_gy: Floats
    tolerance_gy: float
    uncounted_percent: float

    @property
    def warnings(self) -> list[str]:
        """A sentence if the dose leaves out a noticeable share of the fluence."""
        if self.uncounted_percent < _NOTICEABLE_UNCOUNTED_PERCENT:
            return []
        return [
            f"{self.uncounted_percent:.1f}% of the fluence falls where the case has no bixel, "
            "so the dose leaves it out"
        ]

    @property
    def failures(self) -> list[str]:
        """A sentence for each goal that is not met."""
        return [
            f"{goal.structure} {goal.limit} is {goal.delivered_gy:.3f} Gy; "
            f"the goal is {goal.limit_gy:g}"
            for goal in self.goals
            if not goal.met
        ]

    def statistics(self) -> dict[str, dict[str, float]]:
        """Return each structure's delivered `d98_gy`, and so on to `d2_gy`, and its `mean_gy`."""
        table = {}
        for name, voxels in self.case.structures.items():
            if len(voxels):
                dose_gy = self.delivered_gy[voxels]
                table[name] = {f"d{at}_gy": dose_at_volume_gy(dose_gy, at) for at in TABLE_PERCENTS}
                table[name]["mean_gy"] = float(dose_gy.mean())
        return table

    def goals_of(self, structure: str) -> list[GoalResult]:
        """Return the limits on one of the case's structures."""
        return [goal for goal in self.goals if self.case.name_of(goal.structure) == structure]

    def histograms(self) -> tuple[Floats, dict[str, dict[str, Floats]]]:
        """Return dose levels in Gy, and the percentage of each structure that gets at least each.

        The curves are by structure, and then by "planned" and "delivered".
        """
        top_gy = max(self.planned_gy.max(), self.delivered_gy.max(), 1e-9)
        levels = np.linspace(0, _DVH_HEADROOM * top_gy, _DVH_LEVELS)
        return levels, {
            name: {
                kind: 100 * (1 - np.searchsorted(np.sort(dose[voxels]), levels) / len(voxels))
                for kind, dose in (("planned", self.planned_gy), ("delivered", self.delivered_gy))
            }
            for name, voxels in self.case.structures.items()
            if len(voxels)
        }

    def to_dict(self) -> dict[str, Any]:
        """Return the goals, statistics and histograms as JSON values."""
        levels, curves = self.histograms()
        return {
            "goals": [goal._asdict() | {"missed_by_gy": goal.missed_by_gy} for goal in self.goals],
            "structures": self.statistics(),
            "tolerance_gy": self.tolerance_gy,
            "uncounted_fluence_percent": self.uncounted_percent,
            "max_dose_error_gy": float(np.abs(self.delivered_gy - self.planned_gy).max()),
            "dvh_dose_gy": levels.tolist(),
            "dvh_volume_percent": {
                name: {kind: curve.tolist() for kind, curve in pair.items()}
                for name, pair in curves.items()
            },
        }


def judge_dose(
    beams: Sequence[BeamDelivery],
    case: DoseCase,
    goals: dict[str, Goal],
    machine: Machine | None,
    tolerance_percent: float,
) -> DoseReport:
    """Return the dose. A goal is met within `tolerance_percent` of the prescription."""
    planned = [each.planned for each in beams]
    actual = [each.actual for each in beams]
    planned_gy = case.matrix @ bixel_mu(planned, planned, case, machine)
    delivered_gy = case.matrix @ bixel_mu(actual, planned, case, machine)
    tolerance_gy = prescription_gy(goals) * tolerance_percent / 100
    results = tuple(_goal_results(case, goals, planned_gy, delivered_gy, tolerance_gy))
    uncounted = uncounted_percent(actual, planned, case)
    return DoseReport(case, results, planned_gy, delivered_gy, tolerance_gy, uncounted)


def _goal_results(
    case: DoseCase,
    goals: dict[str, Goal],
    planned_gy: Floats,
    delivered_gy: Floats,
    tolerance_gy: float,
) -> Iterator[GoalResult]:
    for structure, limit in limits_of(goals):
        voxels = case.voxels(structure)
        planned = limit.measured_gy(planned_gy[voxels])
        delivered = limit.measured_gy(delivered_gy[voxels])
        met = limit.excess_gy(delivered) <= tolerance_gy + _ROUNDING_GY
        yield GoalResult(structure, limit.key, limit.gy, planned, delivered, met)
