"""The words of a log review that the terminal and the HTML page share."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from mlc_model.angles import FIXED_GANTRY_DEG
from mlcsim.logs.result import ReviewResult
from mlcsim.logs.rows import NO_PLAN_FAILURE, BeamRow, Status
from verifier.criteria import Criteria
from verifier.logs.plan_library import PlanFile
from verifier.logs.steady_rise import LEAST_BEAMS

_MOST_RUNS_LISTED = 8
_MOST_LEAVES_PRINTED = 5
_MEASURED = re.compile(r"(?<![\w.])\d+(?:\.\d+)?(?= (?:mm|MU|s|bytes)\b)")
"""A figure with its unit, which may differ among notes that say the same."""


def counted(count: int, noun: str) -> str:
    """Return "1 log" or "2 logs"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def listed_logs(numbers: Iterable[int]) -> str:
    """Return "log 3" or "logs 1 to 4, 7", cut short if that would be long."""
    ordered = sorted(set(numbers))
    runs: list[list[int]] = []
    for number in ordered:
        if runs and number == runs[-1][-1] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    shown = [
        f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run))
        for run in runs[:_MOST_RUNS_LISTED]
    ]
    text = f"{'log' if len(ordered) == 1 else 'logs'} {', '.join(shown)}"
    more = sum(map(len, runs[_MOST_RUNS_LISTED:]))
    return f"{text} and {more} more" if more else text


def verdict_words(review: ReviewResult) -> str:
    """Return PASS or FAIL or, where all that is amiss is a lack of plans, words that say so."""
    amiss = {row.status for row in review.rows} - {Status.PASSED}
    if amiss == {Status.NO_PLAN}:
        return "NOT ALL LOGS MATCHED A PLAN" if review.plans else "NO PLAN MATCHED"
    return "PASS" if review.passed else "FAIL"


def title(review: ReviewResult) -> str:
    """Return the number of logs and the days that they span."""
    days = sorted({row.logged_at.date() for row in review.rows if row.logged_at})
    text = counted(review.logs, "log")
    if len(days) > 1:
        return f"{text} from {days[0]} to {days[-1]}"
    return f"{text} of {days[0]}" if days else text


def without_plan(review: ReviewResult) -> str | None:
    """Return one sentence for all the beams that match none of the plans, if there are any."""
    rows = [row for row in review.rows if NO_PLAN_FAILURE in row.failures]
    if not rows:
        return None
    which = listed_logs(row.log for row in rows) if review.plans else "any log"
    followed = sum(row.status == Status.NO_PLAN for row in rows)
    return (
        f"none of the plans has the leaf and jaw positions of {which}; check the plans that were "
        f"given. Judged by the machine's own set points alone, {followed} of "
        f"{counted(len(rows), 'such beam')} would pass"
    )


def own_failures(row: BeamRow) -> list[str]:
    """Return why a row did not pass, but for its lack of a plan, which `without_plan` tells."""
    return [failure for failure in row.failures if failure != NO_PLAN_FAILURE]


def merged_notes(review: ReviewResult) -> list[str]:
    """Return each note of the rows once, with its logs. Figures that differ become a range."""
    alike: dict[tuple[str, ...], list[tuple[int, list[str]]]] = defaultdict(list)
    for row in review.rows:
        for note in row.notes:
            alike[tuple(_MEASURED.split(note))].append((row.log, _MEASURED.findall(note)))
    judged = {row.log for row in review.rows if row.beam is not None}
    notes = []
    for words, found in alike.items():
        logs, figures = zip(*found, strict=True)
        ranges = [*map(_range, zip(*figures, strict=True)), ""]
        text = "".join(part + figure for part, figure in zip(words, ranges, strict=True))
        is_of_all = len(judged) > 1 and set(logs) == judged
        notes.append(f"{'all logs' if is_of_all else listed_logs(logs)}: {text}")
    return notes


def _range(figures: Sequence[str]) -> str:
    least, most = min(figures, key=float), max(figures, key=float)
    return least if least == most else f"{least} to {most}"


def energies(review: ReviewResult, plans: Iterable[PlanFile]) -> str:
    """Return the energies of those beams of some plans that were logged."""
    logged = {(row.plan, row.beam) for row in review.rows}
    names = (
        beam.energy
        for plan in plans
        for beam in plan.outlines
        if (plan.number, beam.number) in logged
    )
    return ", ".join(dict.fromkeys(filter(None, names)))


def changed_criteria(review: ReviewResult) -> str:
    """Return the criteria that are not the usual ones, as the flags spell them."""
    usual = Criteria().to_dict()
    changed = (
        f"{k}={value}" for k, value in review.criteria.to_dict().items() if value != usual[k]
    )
    return ", ".join(changed)


def gantry(row: BeamRow) -> str:
    """Return a beam's gantry angle or, for an arc, its ends and direction."""
    if row.gantry_start_deg is None:
        return "-"
    if abs(row.gantry_turn_deg or 0) <= FIXED_GANTRY_DEG:
        return f"{row.gantry_start_deg:g}"
    direction = "CW" if (row.gantry_turn_deg or 0) > 0 else "CCW"
    return f"{row.gantry_start_deg:g} to {row.gantry_stop_deg:g} {direction}"


BEAM_COLUMNS = (
    *("Log", "Status", "Time", "Plan", "Beam", "Gantry", "MU", "MU error (%)", "Gamma (%)"),
    *("Leaf RMS (mm)", "Leaf peak (mm)", "Gantry error (deg)", "Holds"),
)


def beam_table(review: ReviewResult) -> tuple[list[str], list[list[str]]]:
    """Return the headings and a line for each row. Columns that no row has are left out."""
    lines = [_beam_cells(row) for row in review.rows]
    kept = [k for k in range(len(BEAM_COLUMNS)) if any(line[k] != "-" for line in lines)]
    return [BEAM_COLUMNS[k] for k in kept], [[line[k] for k in kept] for line in lines]


def _beam_cells(row: BeamRow) -> list[str]:
    def shown(value: object, form: str = "") -> str:
        return "-" if value is None else format(value, form)

    return [
        "+".join(map(str, (row.log, *row.resumed_in))),
        row.status.value,
        shown(row.logged_at, "%Y-%m-%d %H:%M"),
        shown(row.plan),
        shown(row.beam),
        gantry(row),
        shown(row.delivered_mu, ".1f"),
        shown(row.mu_error_percent, "+z.2f"),
        shown(row.planar_gamma_pass_percent, ".1f"),
        shown(row.rms_leaf_error_mm, ".3f"),
        shown(row.max_leaf_error_mm, ".2f"),
        shown(row.max_gantry_error_deg, ".2f"),
        shown(row.holds),
    ]


def headline(review: ReviewResult) -> Iterator[tuple[str, str, str]]:
    """Yield the label, figure and remark of each main result."""
    counts = review.counts
    beams = [row for row in review.rows if row.beam is not None]
    others = [f"{counts[Status.FAILED]} failed"] if counts[Status.FAILED] else []
    if counts[Status.NO_PLAN] == len(beams) > 0:
        yield "Beams", f"{len(beams)} without a plan", ", ".join(others)
    else:
        others += [f"{counts[Status.NO_PLAN]} without a plan"] if counts[Status.NO_PLAN] else []
        yield "Beams", f"{counts[Status.PASSED]} of {len(beams)} passed", ", ".join(others)
    if resumed := sum(bool(row.resumed_in) for row in beams):
        yield "Resumed", counted(resumed, "beam"), "added up from several logs"
    if review.imaging_logs:
        yield "Imaging", counted(review.imaging_logs, "log"), "skipped"
    for status in (Status.DAMAGED, Status.NOT_JUDGED):
        if counts[status]:
            yield status.capitalize(), counted(counts[status], "log"), ""
    if not beams:
        return
    if review.plans is None:
        yield "Judged against", "set points", "no plans were given"
    yield from _worst(
        beams, "Planar gamma", "planar_gamma_pass_percent", "{:.1f}% pass", lowest=True
    )
    yield from _worst(beams, "Worst leaf RMS", "worst_leaf_rms_mm", "{:.2f} mm")
    yield from _worst(beams, "Peak leaf error", "max_leaf_error_mm", "{:.2f} mm")
    yield from _worst(beams, "MU error", "mu_error_percent", "{:+z.2f}%")
    yield from _worst(beams, "Gantry error", "max_gantry_error_deg", "{:.2f} deg")
    if holds := sum(row.holds or 0 for row in beams):
        yield "Holds", str(holds), f"{sum(row.held_s or 0 for row in beams):.1f} s in all"
    if review.findings or any(len(history.beams) >= LEAST_BEAMS for history in review.histories):
        yield "Leaves to check", str(len(review.findings) or "none"), ""


def _worst(
    beams: list[BeamRow], label: str, figure: str, form: str, lowest: bool = False
) -> Iterator[tuple[str, str, str]]:
    if known := [row for row in beams if getattr(row, figure) is not None]:
        row = (min if lowest else max)(known, key=lambda row: abs(getattr(row, figure)))
        yield label, form.format(getattr(row, figure)), f"worst: log {row.log}, beam {row.beam}"


def headline_lines(review: ReviewResult) -> Iterator[str]:
    """Yield the main results as aligned lines of text."""
    for label, figure, remark in headline(review):
        yield f"  {label:<15} {figure}" + (f" ({remark})" if remark else "")


def summary(review: ReviewResult) -> Iterator[str]:
    """Yield the few lines that `print` shows of a review."""
    yield f"{verdict_words(review)}  {title(review)}"
    yield from headline_lines(review)
    yield from (f"leaf: {finding}" for finding in review.findings[:_MOST_LEAVES_PRINTED])
    yield from (f"warning: {warning}" for warning in review.warnings)
