"""The result of a verification, for a whole plan."""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from machine_profiles.machine import Machine
from mlc_model.delivery import Violation
from mlc_model.display import Displayable
from verifier.beam_report import BeamReport, few_lines, longest_activity, outcome_words
from verifier.criteria import Criteria
from verifier.fluence.off_target import CAUSES, mean_and_gamma

if TYPE_CHECKING:
    from verifier.metrics.dose import DoseReport

__all__ = ["FIGURES", "MORE_FIGURES", "RESULT_VERSION", "BeamReport", "Report"]

RESULT_VERSION = 1
_MOST_LEAVES_NAMED = 5

FIGURES = (
    "passed",
    "tnmu",
    "tnmu_lower_bound",
    "ns",
    "tgi",
    "tongue_groove_underdose_mu",
    "delivery_time_s",
    "holds",
    "max_abs_error_mu",
    "rms_error_mu",
    "ssdif",
    "gamma_pass_percent",
    "rms_leaf_error_mm",
    "on_target",
    "mean_error_percent",
    "planar_gamma_pass_percent",
    "planar_rms_percent",
)
"""The main plan-wide figures of a Report, which studies and `compare` tabulate."""

MORE_FIGURES = (
    "motion_error_percent",
    "unexplained_error_percent",
    "target_gamma_pass_percent",
    "tongue_groove_underdose_mu_mm",
    "mean_dose_rate_mu_min",
    "max_leaf_error_mm",
    "mcs",
    "lsv",
    "aav",
    "edge_metric_per_mm",
    "sas_5mm",
    "sas_10mm",
    "mean_area_mm2",
    "mean_gap_mm",
    "leaf_travel_mm",
    "mu_per_degree",
    "low_fluence_excess_percent",
    "lowest_dose_rate_mu_min",
)
"""The other plan-wide numbers. Scenarios can expect these too."""

_DESCRIPTIONS = (
    "deliverable",
    "within_tolerance",
    "off_target_cause",
    "limited_by",
    "time_by_activity_s",
    "limiting_leaves_s",
)


@dataclass(frozen=True, eq=False, repr=False)
class Report(Displayable):
    """The verdict and figures of a delivery, as `verify` returns them.

    Two answers matter most. `passed` says that the plan and the machine did their job, and
    `on_target` that the fluence which came out is the one that was wanted.

    Attributes:
        beams: The same for each beam.
        criteria: The criteria that were applied.
        machine: The machine whose rules and head apply; a log by itself has none.
        between_beams_s: The time from each beam's end to the next one's start, summed.
        has_target: Whether there was a target map. If not, the plan is its own reference.
        from_log: Whether the delivery is a real one.
        absolute_mu: False where a log held only fractions, so that each beam counts as 100 MU.
        notes: What a reader, a sequencer or the verifier had to assume or leave out.
        dose: The dose and its goals, if there was a dose case.
        source: With no target, the machine through whose head the plan is its own reference. It
            is None where that is `machine` itself.
        plan_label, plan_uid: As the plan's file gives them, or empty.
        plan_warnings: The `warnings` that concern no one beam.
    """

    beams: tuple[BeamReport, ...]
    criteria: Criteria
    machine: Machine | None
    between_beams_s: float
    has_target: bool
    from_log: bool
    absolute_mu: bool
    notes: tuple[str, ...]
    dose: "DoseReport | None" = None
    source: Machine | None = None
    plan_label: str = ""
    plan_uid: str = ""
    plan_warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Report: {self.verdict}; {self._fluence_words}>"

    def __str__(self) -> str:
        beams = "1 beam" if len(self.beams) == 1 else f"{len(self.beams)} beams"
        heading = f"{self.verdict}: {beams}" + (f" on {self.machine.name}" if self.machine else "")
        mu = f"{self.tnmu:.1f} MU in " if self.absolute_mu else ""
        remarks = [*(each.message for each in self.violations), *self.failures]
        if self.off_target_cause and not self.furthest_beam.judged_by_leaves:
            remarks.append(f"the main cause is {CAUSES[self.off_target_cause].words}")
        remarks += [f"warning: {warning}" for warning in self.warnings]
        return few_lines(
            heading, f"{mu}{self.delivery_time_s:.1f} s; {self._fluence_words}", remarks
        )

    @property
    def _fluence_words(self) -> str:
        return mean_and_gamma(self.mean_error_percent, self.planar_gamma_pass_percent)

    # The verdict

    @property
    def passed(self) -> bool:
        """Whether no machine rule is broken, no criterion missed and every dose goal met."""
        return not (self.violations or self.failures)

    @property
    def on_target(self) -> bool:
        """Whether every beam's delivered fluence is on target, with no allowance for anything."""
        return all(beam.on_target for beam in self.beams)

    @property
    def verdict(self) -> str:
        """`passed` and `on_target` in a few words, such as "PASS, but off target"."""
        return outcome_words(self.passed, self.on_target, self.furthest_beam.judged_by_leaves)

    @property
    def deliverable(self) -> bool:
        """Whether the machine kept its rules and tolerances, and each delivery matches its plan."""
        return all(beam.deliverable for beam in self.beams)

    @property
    def within_tolerance(self) -> bool:
        """Whether each fluence is on target, and misses no other criterion, such as by a patch."""
        return all(beam.within_tolerance for beam in self.beams)

    @property
    def violations(self) -> list[Violation]:
        """The machine rules that were broken."""
        return [violation for beam in self.beams for violation in beam.violations]

    @property
    def failures(self) -> list[str]:
        """The criteria and dose goals that were missed, as sentences."""
        missed = [f"beam {beam.number}: {text}" for beam in self.beams for text in beam.failures]
        return missed + (self.dose.failures if self.dose else [])

    @property
    def warnings(self) -> list[str]:
        """What a user would want to know, though it fails nothing."""
        found = [*self.criteria.warnings, *self.plan_warnings]
        found += [warning for beam in self.beams for warning in beam.warnings]
        return found + (self.dose.warnings if self.dose else [])

    @property
    def furthest_beam(self) -> BeamReport:
        """The beam that is furthest off target: by its mean or, if none is off by that, its gamma.

        If all are on target, it is the one with the largest mean error.
        """
        off_target = [beam for beam in self.beams if not beam.on_target]
        off_target = [beam for beam in off_target if not beam.judged_by_leaves] or off_target
        if off_target and not any(beam.planar.mean_is_off for beam in off_target):
            return min(off_target, key=lambda beam: beam.planar_gamma_pass_percent)
        return max(off_target or self.beams, key=lambda beam: abs(beam.mean_error_percent))

    @property
    def off_target_cause(self) -> str | None:
        """The main cause for `furthest_beam`: a key of its `mean_error_by_cause`, "aim" or "mu"."""
        return self.furthest_beam.off_target_cause

    # The fluence. Each figure is that of the worst beam, but for the sum `ssdif`.

    @property
    def mean_error_percent(self) -> float:
        """Delivered over wanted mean fluence, less 1. Positive is too much."""
        return max(self._each("mean_error_percent"), key=abs)

    @property
    def planar_gamma_pass_percent(self) -> float:
        """The share of the blurred 1 mm pixels that pass gamma."""
        return min(self._each("planar_gamma_pass_percent"))

    @property
    def planar_rms_percent(self) -> float:
        """The RMS error of those pixels, in percent of the peak."""
        return max(self._each("planar_rms_percent"))

    @property
    def motion_error_percent(self) -> float:
        """The change that the machine's motion made to the plan's mean fluence."""
        return max(self._each("motion_error_percent"), key=abs)

    @property
    def unexplained_error_percent(self) -> float | None:
        """The mean error beyond what the head and the levels explain; None with no target."""
        return max(self._each("unexplained_error_percent"), key=abs, default=None)

    @property
    def low_fluence_excess_percent(self) -> float:
        """Delivered less wanted fluence below the cutoff, in percent of all that is wanted."""
        return max(self._each("low_fluence_excess_percent"), key=abs)

    @property
    def gamma_pass_percent(self) -> float:
        """The share of the bixels that pass gamma against the criteria's `gamma_reference`."""
        return min(self._each("gamma_pass_percent"), default=100.0)

    @property
    def target_gamma_pass_percent(self) -> float | None:
        """The share of the bixels that pass gamma against the target itself; None with none."""
        return min(self._each("target_gamma_pass_percent"), default=None)

    @property
    def max_abs_error_mu(self) -> float:
        """The largest error of any bixel."""
        return max(self._each("max_abs_error_mu"), default=0.0)

    @property
    def rms_error_mu(self) -> float:
        """The RMS error of the bixels."""
        return max(self._each("rms_error_mu"), default=0.0)

    @property
    def ssdif(self) -> float:
        """The sum of the bixels' squared errors, in MU squared."""
        return sum(self._each("ssdif"))

    @property
    def tongue_groove_underdose_mu(self) -> float:
        """The most MU that a leaf edge misses because its two sides were not open together."""
        return max(self._each("tongue_groove_underdose_mu"), default=0.0)

    @property
    def tongue_groove_underdose_mu_mm(self) -> float:
        """That underdose integrated along all leaf edges."""
        return max(self._each("tongue_groove_underdose_mu_mm"), default=0.0)

    # The plan. These are sums over the beams.

    @property
    def tnmu(self) -> float:
        """The planned total of monitor units."""
        return sum(self._each("tnmu"))

    @property
    def tnmu_lower_bound(self) -> float:
        """The least MU in which opaque leaves could deliver the fitted maps."""
        return sum(self._each("tnmu_lower_bound"))

    @property
    def ns(self) -> int | None:
        """The number of segments; None if any beam is dynamic."""
        counts = self._each("ns")
        return sum(counts) if len(counts) == len(self.beams) else None

    @property
    def tgi(self) -> float | None:
        """The tongue-and-groove index in MU; None if any beam is dynamic."""
        indices = self._each("tgi")
        return sum(indices) if len(indices) == len(self.beams) else None

    # Complexity. These are means over the beams that have the measure, weighted by MU.

    @property
    def mcs(self) -> float | None:
        """The modulation complexity score, from 0 to 1; an open field has 1."""
        return self._mean_by_mu("mcs")

    @property
    def lsv(self) -> float | None:
        """The leaf sequence variability."""
        return self._mean_by_mu("lsv")

    @property
    def aav(self) -> float | None:
        """The aperture area variability."""
        return self._mean_by_mu("aav")

    @property
    def edge_metric_per_mm(self) -> float | None:
        """The length of the aperture's edges along the leaves, over its area."""
        return self._mean_by_mu("edge_metric_per_mm")

    @property
    def sas_5mm(self) -> float | None:
        """The share of open rows that are narrower than 5 mm."""
        return self._mean_by_mu("sas_5mm")

    @property
    def sas_10mm(self) -> float | None:
        """The share of open rows that are narrower than 10 mm."""
        return self._mean_by_mu("sas_10mm")

    @property
    def mean_area_mm2(self) -> float | None:
        """The area of the aperture."""
        return self._mean_by_mu("mean_area_mm2")

    @property
    def mean_gap_mm(self) -> float | None:
        """The width of an open row."""
        return self._mean_by_mu("mean_gap_mm")

    @property
    def leaf_travel_mm(self) -> float | None:
        """The mean distance gone in a beam by the leaves that move."""
        return self._mean_by_mu("leaf_travel_mm")

    @property
    def mu_per_degree(self) -> float | None:
        """The MU of all arcs over the degrees that they turn; None with no arc."""
        arcs = [(beam.tnmu, beam.mu_per_degree) for beam in self.beams if beam.mu_per_degree]
        if not arcs:
            return None
        return sum(mu for mu, _ in arcs) / sum(mu / per_degree for mu, per_degree in arcs)

    # The delivery

    @property
    def delivery_time_s(self) -> float:
        """The time from each beam's first beam-on to its last beam-off, summed."""
        return sum(self._each("delivery_time_s"))

    @property
    def time_by_activity_s(self) -> dict[str, float]:
        """That time by what set the pace."""
        return dict(self._summed("time_by_activity_s"))

    @property
    def limited_by(self) -> str | None:
        """The activity that took the most time, or None if no beam came on."""
        return longest_activity(self.time_by_activity_s)

    @property
    def limiting_leaves_s(self) -> dict[str, float]:
        """The few leaves that slowed or held the beams longest, with the seconds of each."""
        return dict(self._summed("limiting_leaves_s").most_common(_MOST_LEAVES_NAMED))

    @property
    def mean_dose_rate_mu_min(self) -> float:
        """The delivered MU over the time for which the beams were on."""
        lit = [beam for beam in self.beams if beam.mean_dose_rate_mu_min]
        minutes = sum(beam.delivered_mu / beam.mean_dose_rate_mu_min for beam in lit)
        return sum(beam.delivered_mu for beam in lit) / minutes if lit else 0.0

    @property
    def lowest_dose_rate_mu_min(self) -> float | None:
        """The lowest dose rate that the plan needs for its axes to keep up; None for a log."""
        return min(self._each("lowest_dose_rate_mu_min"), default=None)

    @property
    def holds(self) -> int:
        """How many times a beam was held for a leaf."""
        return sum(self._each("holds"))

    @property
    def rms_leaf_error_mm(self) -> float:
        """The worst beam's RMS of actual less expected position, over the leaves that move."""
        return max(self._each("rms_leaf_error_mm"), default=0.0)

    @property
    def max_leaf_error_mm(self) -> float:
        """The largest error of any leaf with the beam on."""
        return max(self._each("max_leaf_error_mm"), default=0.0)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON values, as the command line prints it."""
        methods = dict.fromkeys(beam.method for beam in self.beams if beam.method)
        return {
            "format_version": RESULT_VERSION,
            "machine": self.machine.name if self.machine else None,
            "source_machine": self.source.name if self.source else None,
            "method": ", ".join(methods) or None,
            "recipe_from_file": any(beam.recipe_from_file for beam in self.beams),
            **{name: getattr(self, name) for name in (*FIGURES, *MORE_FIGURES, *_DESCRIPTIONS)},
            "tnmu": self.tnmu if self.absolute_mu else None,
            "between_beams_s": self.between_beams_s,
            "violations": [asdict(violation) for violation in self.violations],
            "failures": self.failures,
            "warnings": self.warnings,
            "notes": list(self.notes),
            "criteria": self.criteria.to_dict(),
            "dose": self.dose.to_dict() if self.dose else None,
            "beams": [beam.to_dict() for beam in self.beams],
        }

    def _each(self, name: str) -> list[Any]:
        """Return a figure of each beam that has it."""
        return [value for beam in self.beams if (value := getattr(beam, name)) is not None]

    def _mean_by_mu(self, name: str) -> float | None:
        beams = [beam for beam in self.beams if getattr(beam, name) is not None]
        total_mu = sum(beam.tnmu for beam in beams)
        if not total_mu:
            return None
        return float(sum(getattr(beam, name) * (beam.tnmu / total_mu) for beam in beams))

    def _summed(self, name: str) -> Counter[str]:
        total = Counter[str]()
        for seconds in self._each(name):
            total.update(seconds)
        return total
