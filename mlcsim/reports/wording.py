"""Words and numbers as both the terminal and the HTML reports show them."""

from collections.abc import Iterator
from typing import NamedTuple

from machine_profiles.lookup import shipped_head_keys
from mlc_model.leaf_names import vendor_names
from sequencers.catalogue.methods import BUILT_IN
from verifier.beam_report import outcome_words as outcome_words
from verifier.criteria import Criteria
from verifier.fluence.off_target import CAUSES, agreement, how_far_off, mean_and_gamma
from verifier.fluence.sensitivity import GAP_STEP_MM, TRANSMISSION_STEP, sensitivity_percent
from verifier.report import BeamReport, Report

TRANSFER = "transfer"
"""Stands for the method of a beam that was moved from another machine."""

_SAME_DOSE_RATE = 0.99
_HEAD_STEPS = {
    "mlc.dosimetric_gap_mm": f"{GAP_STEP_MM:g} mm more leaf gap (DLG)",
    "mlc.transmission": f"{100 * TRANSMISSION_STEP:g} points more transmission",
}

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


def verdict_words(report: Report | BeamReport) -> str:
    """Return `outcome_words` for a plan or a beam."""
    return report.verdict


def verdict_detail(report: Report | BeamReport) -> str:
    """Return the sentence that follows `verdict_words`.

    Off target, it gives the size, the main cause and the remedy. Otherwise it gives the first
    reason for a failure, or how near the target the fluence is.
    """
    beams = report.beams if isinstance(report, Report) else (report,)
    beam = report.furthest_beam if isinstance(report, Report) else report
    which = _in_beam(beam, beams)
    for each in beams:
        if each.misses.setup:
            return each.misses.setup[0]
    if not beam.on_target and not beam.judged_by_leaves:
        return _why_off_target(beam, which)
    if report.violations:
        return report.violations[0].message
    if report.failures:
        return report.failures[0]
    if not beam.on_target:
        return f"the field{which} is too narrow for its fluence to be known from the log"
    figures = mean_and_gamma(report.mean_error_percent, report.planar_gamma_pass_percent)
    return f"at worst, {figures}" if which else figures


def _why_off_target(beam: BeamReport, which: str) -> str:
    key, size = beam.off_target_cause, how_far_off(beam.planar) + which
    assert key is not None
    cause = CAUSES[key]
    if key == "mu":
        return f"{beam.mu_given}{which}; {agreement(beam.planar)}; {cause.remedy}"
    remedy = cause.remedy
    fitted = beam.method in (TRANSFER, *(each.name for each in BUILT_IN if each.direct))
    if key == "aim" and beam.planar.aim.flattened:
        remedy = "'mlcsim transfer' keeps an arc"
    elif cause.remedy_is_a_fit and fitted and not beam.recipe_from_file:
        remedy = "the notes say what stands in the way"
    elif cause.remedy_is_a_fit and beam.misses.plan and key != "sequencer":
        # The head may add more than the plan's own fault does, but that fault is why it fails.
        return f"{size}; {beam.misses.plan[0]}"
    return f"{size}; the main cause is {cause.words}; {remedy}"


def _in_beam(beam: BeamReport, beams: tuple[BeamReport, ...]) -> str:
    return f" in beam {beam.number}" if len(beams) > 1 else ""


class Answer(NamedTuple):
    """A plain question and its answer. `ok` is None where it could not be checked."""

    question: str
    ok: bool | None
    word: str
    detail: str


def answers(report: Report) -> tuple[Answer, ...]:
    """Return whether the machine can deliver the plan, and whether its fluence is within tolerance.

    With dose goals, a third answer says whether they are met.
    """
    return _delivery_answer(report), _fluence_answer(report), *_dose_answer(report)


def _dose_answer(report: Report) -> Iterator[Answer]:
    dose, question = report.dose, "Are the dose goals met?"
    if dose is None or not dose.goals:
        return
    if dose.failures:
        yield Answer(question, False, "no", dose.failures[0])
    elif missed_gy := max(goal.missed_by_gy for goal in dose.goals):
        yield Answer(
            question, True, "yes", f"the largest miss, {missed_gy:.2g} Gy, is within tolerance"
        )
    else:
        yield Answer(question, True, "yes", "every limit is kept")


def _delivery_answer(report: Report) -> Answer:
    question = "Did the machine deliver it?" if report.from_log else "Can the machine deliver it?"
    if report.deliverable:
        kept = "no rule is broken" if report.machine else "with no profile, no rule was checked"
        if any(beam.rule_warnings for beam in report.beams):
            kept = "no known rule is broken, but see the warnings"
        return Answer(question, True, "yes", f"{kept}; the delivery matches {_plan_of(report)}")
    beam = next(beam for beam in report.beams if not beam.deliverable)
    reasons = [*(each.message for each in beam.violations), *beam.misses.tolerances]
    reason = [*reasons, *beam.misses.delivery][0]
    return Answer(question, False, "no", _of_beam(beam, report) + reason)


def _fluence_answer(report: Report) -> Answer:
    question, against = "Is the fluence within tolerance?", f"against {_reference(report)}"
    if report.within_tolerance:
        return Answer(question, True, "yes", against)
    missed = [beam for beam in report.beams if not beam.within_tolerance]
    if all(beam.judged_by_leaves for beam in missed):
        return Answer(question, None, "not known", "the field is too narrow for the log to tell")
    beam = report.furthest_beam
    if not beam.on_target and not beam.judged_by_leaves:
        size = how_far_off(beam.planar) + _in_beam(beam, report.beams)
        return Answer(question, False, "no", f"{size}, {against}")
    beam = next(beam for beam in missed if not beam.judged_by_leaves)
    reasons = (*beam.misses.setup, *beam.misses.plan, *beam.misses.delivery, *beam.misses.bixels)
    return Answer(question, False, "no", _of_beam(beam, report) + reasons[0])


def _of_beam(beam: BeamReport, report: Report) -> str:
    return f"beam {beam.number}: " if len(report.beams) > 1 else ""


def headline(report: Report) -> list[tuple[str, str, str]]:
    """Return the plan's main figures as (label, figure, remark). A remark may be empty."""
    criteria, beams = report.criteria, report.beams
    figures = [
        _total_mu(report),
        ("Segments", "dynamic" if report.ns is None else str(report.ns), ""),
    ]
    if report.tgi is not None:
        figures.append(("TGI", f"{number(report.tgi, 1)} {mu_unit(report)}", ""))
    figures.append(("Delivery time", f"{number(report.delivery_time_s)} s", ""))
    if report.between_beams_s:
        figures.append(("Between beams", f"{number(report.between_beams_s, 1)} s", ""))
    by_mean = max(beams, key=lambda beam: abs(beam.mean_error_percent))
    by_gamma = min(beams, key=lambda beam: beam.planar_gamma_pass_percent)
    gamma = f"{criteria.planar_gamma_percent:g}%/{criteria.planar_gamma_distance_mm:g} mm"
    if by_gamma.planar_gamma_pass_percent < 100:
        gamma += _in_beam(by_gamma, beams)
    return [
        *figures,
        (
            "Mean fluence",
            f"{signed(report.mean_error_percent)}%",
            f"against {_reference(report)}"
            + (f", in beam {by_mean.number}" if len(beams) > 1 else ""),
        ),
        (
            "Planar gamma",
            f"{number(report.planar_gamma_pass_percent, 1)}% pass",
            f"{gamma}; RMS error {number(report.planar_rms_percent, 1)}% of the peak",
        ),
    ]


def more_figures(report: Report) -> list[tuple[str, str, str]]:
    """Return the figures that by default decide nothing, in the form of `headline`."""
    criteria = report.criteria
    return [
        (
            f"Bixel gamma {criteria.gamma_percent:g}%/{criteria.gamma_distance_mm:g} mm",
            f"{number(report.gamma_pass_percent, 1)}% pass",
            _bare_gamma(report),
        ),
        _largest_error(report),
        (
            "Low fluence",
            f"{signed(report.low_fluence_excess_percent)}%",
            f"below the {criteria.planar_cutoff_percent:g}% cutoff, of all that is wanted",
        ),
    ]


def lowest_dose_rate(report: Report) -> str:
    """Return the lowest dose rate that the plan needs, or nothing if its top rate does throughout."""
    slowed = [beam for beam in report.beams if _must_slow_down(beam)]
    if not slowed:
        return ""
    beam = min(slowed, key=lambda beam: beam.lowest_dose_rate_mu_min or 0.0)
    rate = beam.lowest_dose_rate_mu_min or 0.0
    figure = f"{rate:.0f}" if rate >= 10 else f"{rate:.2g}"
    return f"must fall to {figure} MU/min{_in_beam(beam, report.beams)} at its lowest"


def _must_slow_down(beam: BeamReport) -> bool:
    lowest, planned = beam.lowest_dose_rate_mu_min, beam.delivery.planned
    if lowest is None or beam.machine is None:
        return False
    top = beam.machine.for_beam(planned).beam.ceilings_mu_min(planned).max()
    return bool(lowest < _SAME_DOSE_RATE * top)


def head_sensitivity(report: Report) -> str:
    """Return what "on target" rests on, where the leaf gap or the transmission is a shipped value.

    A plan that is compared with itself through one head rests on neither.
    """
    if report.machine is None or not (report.has_target or report.source):
        return ""
    changes: dict[str, list[float]] = {}
    for beam in report.beams:
        machine = report.machine.for_beam(beam.delivery.planned)
        for key in shipped_head_keys(machine) if beam.delivery.planned.layers else ():
            changes.setdefault(key, []).append(sensitivity_percent(beam.planar, key))
    if not changes:
        return ""
    effects = (f"{signed(max(each))}% for {_HEAD_STEPS[key]}" for key, each in changes.items())
    return (
        f"shipped values: the mean moves {', and '.join(effects)}. "
        f"Give your measured {' and '.join(changes)} in a profile, or with --set"
    )


def how_judged(criteria: Criteria) -> list[str]:
    """Return the verdict in a few paragraphs, with the limits that applied."""
    paragraphs = [
        "A beam passes if it breaks no machine rule, its axes and MU keep their tolerances, the "
        "delivery matches the plan, and the plan is right for its map. A plan is right if it "
        "matches the map through the real head, which is being on target, or if it keeps a "
        "published method's promise, which is each bixel's mean through a simpler head."
        + (" Here a beam must also be on target." if criteria.require_on_target else ""),
        f"To match, both fluences are blurred by {criteria.planar_blur_mm:g} mm. Then "
        f"{criteria.min_planar_gamma_pass_percent:g}% of the pixels above "
        f"{criteria.planar_cutoff_percent:g}% of the peak must pass gamma "
        f"{criteria.planar_gamma_percent:g}%/{criteria.planar_gamma_distance_mm:g} mm, the means "
        f"must agree within {criteria.max_mean_error_percent:g}% "
        f"({criteria.max_motion_error_percent:g}% for the delivery against the plan, and "
        f"{criteria.ideal_mean_percent:g}% through opaque leaves), and no patch over "
        f"{criteria.max_patch_mm2:g} mm2 may be plainly wrong.",
    ]
    if criteria.changes_bixel_limits:
        paragraphs.append(
            "The limits on the unblurred bixels were changed, so they decide too: "
            f"{criteria.min_gamma_pass_percent:g}% must pass gamma {criteria.gamma_percent:g}%/"
            f"{criteria.gamma_distance_mm:g} mm, and the RMS error may be "
            f"{criteria.max_rms_error_percent:g}% of the peak."
        )
    return paragraphs


def _reference(report: Report) -> str:
    if report.has_target:
        return "the target"
    if report.source:
        return f"the plan on {report.source.name}"
    return _plan_of(report)


def _plan_of(report: Report) -> str:
    return report.beams[0].delivery.planned_words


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
    """Return the pass rate against the target itself, if that is another."""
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
    title = CAUSES[key].title
    return title[0].upper() + title[1:]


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
        longest, delivery = next(iter(beam.limiting_leaves_s)), beam.delivery
        leaf = next(each for each in vendor_names(delivery.actual) if str(each) == longest)
        return f"{activity}: {delivery.leaf_name(leaf)}"
    return activity


def error_causes(beam: BeamReport) -> str:
    """Return each cause's part of a mean error that is beyond its limit, the main cause first."""
    if not beam.planar.mean_is_off or beam.judged_by_leaves:
        return ""
    sign = 1 if beam.mean_error_percent > 0 else -1
    parts = sorted(beam.mean_error_by_cause.items(), key=lambda part: -sign * part[1])
    named = (f"{CAUSES[key].title} {signed(part)}%" for key, part in parts if abs(part) >= 0.05)
    return ", ".join(named)
