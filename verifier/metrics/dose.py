"""Turning delivered fluence back into dose, and judging it against the goals."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlc_io.dose.goals import Goal
from mlc_model.arrays import Floats
from mlc_model.delivery import BeamDelivery
from mlc_model.dose_case import DoseCase
from simulator.fluence import OPAQUE, Head, plan_fluence
from verifier.metrics.bixel_fluence import on_bixels, part, shares

_DVH_LEVELS = 101
_DVH_HEADROOM = 1.03
_NOTICEABLE_UNCOUNTED_PERCENT = 1.0
_ANY_PIXEL_MM = 100.0
"""The integral of fluence is exact on any grid, and quickest on a coarse one."""

_MEASURES: dict[str, Callable[[Floats], Any]] = {
    "min_gy": np.min,
    "max_gy": np.max,
    "mean_gy": np.mean,
}


class GoalResult(NamedTuple):
    """One limit on one structure, with the dose that was planned and delivered.

    `limit` is "min_gy", "max_gy" or "mean_gy". `met` is for the delivered dose.
    """

    structure: str
    limit: str
    limit_gy: float
    planned_gy: float
    delivered_gy: float
    met: bool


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
        """Return the goals and histograms as JSON values."""
        levels, curves = self.histograms()
        return {
            "goals": [goal._asdict() for goal in self.goals],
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
    head: Head,
    tolerance_percent: float,
) -> DoseReport:
    """Return the dose. A goal is met within `tolerance_percent` of the prescription."""
    planned_mu, delivered_mu, opaque_mu = np.zeros((3, len(case.bixel_beam)))
    for delivery in beams:
        for case_beam, *stretch_mu in shares(delivery.planned, case):
            bixels, index = case.grid(case_beam)
            known = index >= 0
            planned, actual = (
                part(delivery.planned, *stretch_mu),
                part(delivery.actual, *stretch_mu),
            )
            planned_mu[index[known]] += on_bixels(planned, bixels, head)[known]
            delivered_mu[index[known]] += on_bixels(actual, bixels, head)[known]
            opaque_mu[index[known]] += on_bixels(actual, bixels, OPAQUE)[known]
    whole_mu_mm2 = sum(plan_fluence(each.actual, _ANY_PIXEL_MM).integral_mu_mm2 for each in beams)
    counted = opaque_mu.sum() * case.bixel_mm**2 / whole_mu_mm2 if whole_mu_mm2 else 1.0

    planned_gy, delivered_gy = case.matrix @ planned_mu, case.matrix @ delivered_mu
    tolerance_gy = _prescription_gy(goals) * tolerance_percent / 100
    results = tuple(_goal_results(case, goals, planned_gy, delivered_gy, tolerance_gy))
    uncounted_percent = max(0.0, 100 * (1 - float(counted)))
    return DoseReport(case, results, planned_gy, delivered_gy, tolerance_gy, uncounted_percent)


def _prescription_gy(goals: dict[str, Goal]) -> float:
    """Return the highest `dose_gy` or, if no goal has one, the highest limit."""
    limits_gy = [gy for goal in goals.values() for gy in goal.limits.values()]
    return max((goal.dose_gy for goal in goals.values()), default=0) or max(limits_gy, default=0)


def _goal_results(
    case: DoseCase,
    goals: dict[str, Goal],
    planned_gy: Floats,
    delivered_gy: Floats,
    tolerance_gy: float,
) -> Iterator[GoalResult]:
    for structure, goal in goals.items():
        for limit, limit_gy in goal.limits.items():
            voxels, measure = case.voxels(structure), _MEASURES[limit]
            planned, delivered = (
                float(measure(planned_gy[voxels])),
                float(measure(delivered_gy[voxels])),
            )
            excess_gy = limit_gy - delivered if limit == "min_gy" else delivered - limit_gy
            met = excess_gy <= tolerance_gy + 1e-6
            yield GoalResult(structure, limit, limit_gy, planned, delivered, met)
