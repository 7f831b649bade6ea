"""What the template `dose.html` shows."""

from typing import NamedTuple

from mlcsim.reports.dose_plot import dvh_figure
from mlcsim.reports.dose_wording import StructureRow, goal_words, outcome_words, structure_rows
from verifier.metrics.dose import DoseReport


class GoalRow(NamedTuple):
    """One limit: its words, the planned and delivered dose in Gy, and the outcome."""

    words: str
    planned: str
    delivered: str
    outcome: str
    met: bool


class DoseSection(NamedTuple):
    """The histograms as a data URL, the rows of both tables, and the tolerance in Gy."""

    figure: str
    structures: list[StructureRow]
    goals: list[GoalRow]
    tolerance: str


def dose_section(dose: DoseReport) -> DoseSection:
    """Return the dose section of a verification's HTML report."""
    goals = [
        GoalRow(
            f"{goal.structure} {goal_words(goal)}",
            f"{goal.planned_gy:.3f}",
            f"{goal.delivered_gy:.3f}",
            outcome_words(goal),
            goal.met,
        )
        for goal in dose.goals
    ]
    return DoseSection(dvh_figure(dose), structure_rows(dose), goals, f"{dose.tolerance_gy:.3g}")
