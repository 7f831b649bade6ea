"""The words of a log review that the terminal and the HTML page share."""

from collections.abc import Iterator

from mlcsim.logs.review import LogReview
from mlcsim.logs.rows import BeamRow, Status
from verifier.logs.leaf_trends import LEAST_BEAMS


def counted(count: int, noun: str) -> str:
    """Return "1 log" or "2 logs"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def title(review: LogReview) -> str:
    """Return the number of logs and the days that they span."""
    days = sorted({row.logged_at.date() for row in review.rows if row.logged_at})
    text = counted(review.logs, "log")
    if len(days) > 1:
        return f"{text} from {days[0]} to {days[-1]}"
    return f"{text} of {days[0]}" if days else text


def headline(review: LogReview) -> Iterator[tuple[str, str, str]]:
    """Yield the label, figure and remark of each main result."""
    counts = review.counts
    beams = [row for row in review.rows if row.beam is not None]
    others = (f"{counts[s]} {s}" for s in (Status.FAILED, Status.NO_PLAN) if counts[s])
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
    bixel_gamma = (
        f"Gamma {review.criteria.gamma_percent:g}%/{review.criteria.gamma_distance_mm:g} mm"
    )
    for label, figure in (
        ("Planar gamma", "planar_gamma_pass_percent"),
        (bixel_gamma, "gamma_pass_percent"),
    ):
        yield from _worst(beams, label, figure, "{:.1f}% pass at worst", lowest=True)
    yield from _worst(beams, "Worst leaf RMS", "worst_leaf_rms_mm", "{:.2f} mm")
    yield from _worst(beams, "Peak leaf error", "max_leaf_error_mm", "{:.2f} mm")
    if holds := sum(row.holds or 0 for row in beams):
        yield "Holds", str(holds), f"{sum(row.held_s or 0 for row in beams):.1f} s in all"
    if review.findings or any(len(history.beams) >= LEAST_BEAMS for history in review.histories):
        yield "Leaves to check", str(len(review.findings) or "none"), ""


def _worst(
    beams: list[BeamRow], label: str, figure: str, form: str, lowest: bool = False
) -> Iterator[tuple[str, str, str]]:
    if known := [row for row in beams if getattr(row, figure) is not None]:
        row = (min if lowest else max)(known, key=lambda row: getattr(row, figure))
        yield label, form.format(getattr(row, figure)), f"log {row.log}, beam {row.beam}"
