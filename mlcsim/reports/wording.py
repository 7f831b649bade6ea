"""Words and numbers as both the terminal and the HTML reports show them."""

from typing import TYPE_CHECKING

from sequencers.catalogue.methods import BUILT_IN
from verifier.fluence.comparison import CAUSE_NAMES
from verifier.fluence.off_target import CAUSES, agreement, how_far_off
from verifier.report import BeamReport, Report

if TYPE_CHECKING:
    from verifier.metrics.dose import GoalResult

TRANSFER = "transfer"
"""Stands for the method of a beam that was moved from another machine."""

ACTIVITY_NAMES = {
    "dose_rate": "dose rate",
    "leaf_speed": "leaf speed",
    "jaw_speed": "jaw speed",
    "gantry_speed": "gantry speed",
    "planned_time": "no axis at its limit",
    "rotation_speed": "collimator or couch speed",
    "slow_start": "the beam's slow start",
    "travel": "beam-off travel",
    "segment_delay": "segment delay",
    "latency": "beam latency",
    "hold": "beam holds",
    "interruption": "interruption",
    "gated": "gating",
}


def number(value: float | None, digits: int = 2) -> str:
    """Return a figure to at most that many decimals, or a dash where it does not apply."""
    if value is None:
        return "-"
    text = f"{value:.{digits}f}"
    if digits:
        text = text.rstrip("0").rstrip(".")
    return "0" if text == "-0" else text


def signed(value: float | None) -> str:
    """Return an error to one decimal with its sign, or a dash where it does not apply."""
    return "-" if value is None else f"{round(value, 1) + 0.0:+.1f}"


def outcome_words(passed: bool, on_target: bool) -> str:
    """Return the two answers in a few words, such as "PASS, but off target"."""
    if passed:
        return "PASS, on target" if on_target else "PASS, but off target"
    return "FAIL" if on_target else "FAIL, off target"


def verdict_words(report: Report | BeamReport) -> str:
    """Return `outcome_words` for a plan or a beam."""
    if report.passed and _furthest(report).judged_by_leaves and not report.on_target:
        return "PASS, judged by its leaves"
    return outcome_words(report.passed, report.on_target)


def verdict_detail(report: Report | BeamReport) -> str:
    """Return the sentence that follows `verdict_words`.

    Off target, it gives the size, the main cause and the remedy. Otherwise it gives the first
    reason for a failure, or how near the target the fluence is.
    """
    beam = _furthest(report)
    several = isinstance(report, Report) and len(report.beams) > 1
    which = f" in beam {beam.number}" if several else ""
    if beam.off_target_cause and not beam.judged_by_leaves:
        cause = CAUSES[beam.off_target_cause]
        if beam.off_target_cause == "mu":
            given = f"{number(beam.delivered_mu, 1)} of {number(beam.tnmu, 1)} MU were given"
            return f"{given}{which}; {agreement(beam.planar)}; {cause.remedy}"
        if beam.off_target_cause == "aim" and beam.planar.aim.flattened:
            cause = cause._replace(remedy="'mlcsim transfer' keeps an arc")
        fitted_already = beam.method in (TRANSFER, *(each.name for each in BUILT_IN if each.direct))
        if fitted_already and not beam.recipe_from_file and "--method best" in cause.remedy:
            cause = cause._replace(remedy="the notes say what stands in the way")
        return f"{how_far_off(beam.planar)}{which}; the main cause is {cause.words}; {cause.remedy}"
    if report.violations:
        return report.violations[0].message
    if report.failures:
        return report.failures[0]
    if beam.judged_by_leaves and not beam.on_target:
        return f"the field{which} is too narrow for its fluence to be known from the log"
    return agreement(beam.planar) + (f"{which}, the furthest off" if which else "")


def _furthest(report: Report | BeamReport) -> BeamReport:
    return report.furthest_beam if isinstance(report, Report) else report


def headline(report: Report) -> list[tuple[str, str, str]]:
    """Return the plan's main figures as (label, figure, remark). A remark may be empty."""
    criteria = report.criteria
    figures = [
        _total_mu(report),
        ("Segments", "dynamic" if report.ns is None else str(report.ns), ""),
    ]
    if report.tgi is not None:
        figures.append(("TGI", f"{number(report.tgi, 1)} {mu_unit(report)}", ""))
    figures.append(("Delivery time", f"{number(report.delivery_time_s)} s", ""))
    if report.between_beams_s:
        figures.append(("Between beams", f"{number(report.between_beams_s, 1)} s", ""))
    return [
        *figures,
        (
            "Mean fluence",
            f"{signed(report.mean_error_percent)}%",
            f"against {_reference(report)}",
        ),
        (
            "Planar gamma",
            f"{number(report.planar_gamma_pass_percent, 1)}% pass",
            f"{criteria.planar_gamma_percent:g}%/{criteria.planar_gamma_distance_mm:g} mm; "
            f"RMS error {number(report.planar_rms_percent, 1)}% of the peak",
        ),
        (
            f"Gamma {criteria.gamma_percent:g}%/{criteria.gamma_distance_mm:g} mm",
            f"{number(report.gamma_pass_percent, 1)}% pass",
            _bare_gamma(report),
        ),
        _largest_error(report),
    ]


def _reference(report: Report) -> str:
    if report.has_target:
        return "the target"
    record = report.beams[0].delivery.record
    return "the log's set points" if record and not record.has_plan else "the plan"


def mu_unit(report: Report) -> str:
    """Return "MU", or "%" for a log that holds only shares of its MU."""
    return "MU" if report.absolute_mu else "%"


def _total_mu(report: Report) -> tuple[str, str, str]:
    if not report.absolute_mu:
        return "TNMU", "not in the log", ""
    bound = f"lower bound {number(report.tnmu_lower_bound)}"
    if report.tnmu < report.tnmu_lower_bound * (1 - 1e-6):
        bound += " for opaque leaves that meet the map exactly"
    return "TNMU", f"{number(report.tnmu)} MU", bound if report.has_target else ""


def _bare_gamma(report: Report) -> str:
    """Return the pass rate with no allowance, if it is not the one that decides."""
    bare = report.target_gamma_pass_percent
    if bare is None or abs(bare - report.gamma_pass_percent) < 0.05:
        return ""
    return f"{number(bare, 1)}% with no allowance"


def _largest_error(report: Report) -> tuple[str, str, str]:
    """A plan judged by itself answers only for what the machine's motion changed."""

    def error_mu(beam: BeamReport) -> float:
        if report.has_target:
            return beam.max_abs_error_mu
        return beam.error_by_cause["dynamics"]["max_abs_mu"]

    worst = max(report.beams, key=error_mu)
    share = ""
    if worst.target_max_mu:
        share = f"{number(100 * error_mu(worst) / worst.target_max_mu, 1)}% of the peak"
    label = "Largest error" if report.has_target else "Motion error"
    return label, f"{number(error_mu(worst))} {mu_unit(report)}", share


def cause_title(key: str) -> str:
    """Return a cause of error as a short heading."""
    return key.replace("tongue_", "tongue and ").replace("_", " ").capitalize()


def method(beam: BeamReport) -> str:
    """Return how a beam was sequenced, or nothing if it came from elsewhere."""
    if beam.method is None:
        return ""
    words = [beam.method]
    if beam.levels:
        words.append("1 level" if beam.levels == 1 else f"{beam.levels} levels")
    if beam.optimal:
        proves = any(each.name == beam.method and each.proves for each in BUILT_IN)
        if not proves:
            words.append("least MU")
        else:
            words.append("optimal" if beam.recipe_from_file else "proven optimal")
    text = ", ".join(words)
    return f"{text} (as the file claims)" if beam.recipe_from_file else text


def time_spent(beam: BeamReport) -> str:
    """Return where the delivery time went, the largest share first."""
    spent = sorted(beam.time_by_activity_s.items(), key=lambda item: -item[1])
    return ", ".join(
        f"{ACTIVITY_NAMES[activity]} {number(seconds)} s"
        for activity, seconds in spent
        if seconds >= 0.005
    )


def limited_by(beam: BeamReport) -> str:
    """Return what took the most time, with the leaf if it was one."""
    if beam.limited_by is None:
        return "-"
    activity = ACTIVITY_NAMES[beam.limited_by]
    if beam.limiting_leaves_s and beam.limited_by in ("leaf_speed", "hold"):
        return f"{activity} ({next(iter(beam.limiting_leaves_s))})"
    return activity


def error_causes(beam: BeamReport) -> str:
    """Return the causes that matter with the largest error of each, the largest first."""
    sizes = sorted(
        ((part["max_abs_mu"], cause) for cause, part in beam.error_by_cause.items()), reverse=True
    )
    named = [f"{CAUSE_NAMES[cause]} {number(mu, 3)}" for mu, cause in sizes if mu >= 5e-4]
    return f"{', '.join(named)} (the largest of each, in MU)" if named else ""


def goal(result: "GoalResult") -> str:
    """Return a dose limit in words."""
    words = {"min_gy": "at least", "max_gy": "at most", "mean_gy": "mean at most"}
    return f"{words[result.limit]} {result.limit_gy:g} Gy"
