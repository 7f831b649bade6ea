"""The dose of each structure beside its goals, in words for the terminal and the HTML report."""

from typing import TYPE_CHECKING, NamedTuple

from mlc_model.dose_limit import DoseLimit

if TYPE_CHECKING:
    from verifier.metrics.dose import DoseReport, GoalResult


class StructureRow(NamedTuple):
    """A structure's delivered dose in Gy under each heading, such as "D95"."""

    name: str
    figures: dict[str, str]


def structure_rows(dose: "DoseReport") -> list[StructureRow]:
    """Return a row for each structure that has voxels, in the order of the case."""
    return [
        StructureRow(name, {_heading(key): f"{gy:.3f}" for key, gy in figures.items()})
        for name, figures in dose.statistics().items()
    ]


def goal_words(goal: "GoalResult") -> str:
    """Return a limit in words, such as "D95 at least 1.9 Gy"."""
    limit = DoseLimit(goal.limit, goal.limit_gy)
    words = f"{'at least' if limit.is_lower else 'at most'} {limit.gy:g} Gy"
    if limit.is_dose_volume:
        return f"D{limit.volume_percent} {words}"
    return f"mean {words}" if limit.key == "mean_gy" else words


def outcome_words(goal: "GoalResult") -> str:
    """Return whether a limit is met. One that is met only thanks to the tolerance says so."""
    if not goal.missed_by_gy:
        return "met"
    missed = f"missed by {goal.missed_by_gy:.2g} Gy"
    return f"{missed}, within tolerance" if goal.met else f"NOT met: {missed}"


def dose_lines(dose: "DoseReport") -> list[tuple[str, str]]:
    """Return the terminal summary's lines as (label, text): a table, then a line for each limit."""
    rows = structure_rows(dose)
    if not rows:
        return []
    table = [["", *rows[0].figures], *([row.name, *row.figures.values()] for row in rows)]
    name_width = max(len(cells[0]) for cells in table)
    width = max(len(cell) for cells in table for cell in cells[1:])
    heading, *texts = (
        "  ".join([name.ljust(name_width), *(cell.rjust(width) for cell in cells)])
        for name, *cells in table
    )
    lines = [("Dose (Gy)", heading), *(("", text) for text in texts)]
    for goal in dose.goals:
        outcome = f"{goal.delivered_gy:.3f} Gy, {outcome_words(goal)}"
        lines.append(("Goal", f"{goal.structure} {goal_words(goal)}: {outcome}"))
    return lines


def _heading(key: str) -> str:
    return key.removesuffix("_gy").capitalize()
