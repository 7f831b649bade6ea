"""The result of a verification for one beam."""

from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats
from mlc_model.critical_path import CriticalPath
from mlc_model.delivery import BeamDelivery, Violation
from verifier.fluence.cautions import fluence_warnings
from verifier.fluence.checks import FluenceChecks
from verifier.fluence.comparison import Comparison
from verifier.fluence.gamma import gamma_index
from verifier.fluence.off_target import agreement
from verifier.fluence.planar import PlanarComparison
from verifier.fluence.underdose import Underdose, underdose
from verifier.metrics.complexity import Complexity, complexity
from verifier.metrics.plan import lowest_dose_rate_mu_min
from verifier.tracking.axes import Tracking
from verifier.tracking.criteria import tracking_warnings
from verifier.tracking.diagnosis import diagnose

_NOT_IN_JSON = {"json": False}
_MOST_REMARKS_PRINTED = 4
_DERIVED_FIGURES = (
    "failures",
    "deliverable",
    "within_tolerance",
    "off_target_cause",
    "unexplained_error_percent",
    "mean_error_by_cause",
    "low_fluence_excess_percent",
    "lowest_dose_rate_mu_min",
    "tongue_groove_underdose_mu",
    "tongue_groove_underdose_mu_mm",
)


class Misses(NamedTuple):
    """The criteria that a beam misses, as sentences, by the clause of the verdict.

    Attributes:
        setup: A change to the beam that fluence cannot show, but that makes its dose wrong.
        bixels: Limits on the bixels that the user has set.
        tolerances: Those of the axes, the MU and the time.
        delivery: The delivery against the plan.
        plan: The plan against its map.
        target: Being on target, where that is required.
    """

    setup: tuple[str, ...] = ()
    bixels: tuple[str, ...] = ()
    tolerances: tuple[str, ...] = ()
    delivery: tuple[str, ...] = ()
    plan: tuple[str, ...] = ()
    target: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class BeamReport:
    """One beam's verdict and figures. Those that `Report` has too are described there.

    What the verdict does not need is worked out when it is first asked for, which halves the time
    that a folder of logs takes.

    Attributes:
        number, name, collimator_deg: As in the plan.
        method, levels, optimal, lower_bound: What the plan's recipe says; None without one.
        delivered_mu: The MU that were given, beside the planned `tnmu`.
        target_max_mu: The peak of the target.
        error_by_cause: For each cause, its error map's `max_abs_mu`, `rms_mu` and `mean_mu`.
        misses: The criteria that the beam missed, by the clause of the verdict.
        violations: The machine rules that it broke.
        rule_warnings: The `warnings` about limits that the profile only assumes.
        machine, from_log: As in `Report`.
        fluence: Every comparison of the beam's fluence.
        comparison: The maps on the target's bixels.
        planar: The blurred maps of the planar comparison, with an arc's sectors.
        critical_path: The bixels that force a static beam's MU; None for a dynamic one.
        tracking: The errors of each axis.
        delivery: The delivery that was judged.
    """

    number: int
    name: str
    method: str | None
    levels: int | None
    optimal: bool | None
    lower_bound: float | None
    collimator_deg: float
    on_target: bool
    mean_error_percent: float
    planar_gamma_pass_percent: float
    planar_rms_percent: float
    motion_error_percent: float
    tnmu: float
    tnmu_lower_bound: float
    delivered_mu: float
    ns: int | None
    tgi: float | None
    delivery_time_s: float
    mean_dose_rate_mu_min: float
    time_by_activity_s: dict[str, float]
    limiting_leaves_s: dict[str, float]
    holds: int
    rms_leaf_error_mm: float
    max_leaf_error_mm: float
    target_max_mu: float
    max_abs_error_mu: float
    rms_error_mu: float
    ssdif: float
    gamma_pass_percent: float
    target_gamma_pass_percent: float | None
    error_by_cause: dict[str, dict[str, float]]
    misses: Misses = field(metadata=_NOT_IN_JSON)
    violations: tuple[Violation, ...] = field(metadata=_NOT_IN_JSON)
    rule_warnings: tuple[str, ...] = field(metadata=_NOT_IN_JSON)
    machine: Machine | None = field(metadata=_NOT_IN_JSON)
    from_log: bool = field(metadata=_NOT_IN_JSON)
    fluence: FluenceChecks = field(metadata=_NOT_IN_JSON)
    comparison: Comparison = field(metadata=_NOT_IN_JSON)
    planar: PlanarComparison = field(metadata=_NOT_IN_JSON)
    critical_path: CriticalPath | None = field(metadata=_NOT_IN_JSON)
    tracking: Tracking = field(metadata=_NOT_IN_JSON)
    delivery: BeamDelivery = field(metadata=_NOT_IN_JSON)

    def __repr__(self) -> str:
        return f"<BeamReport of beam {self.number}: {self.verdict}; {agreement(self.planar)}>"

    def __str__(self) -> str:
        problems = [*(violation.message for violation in self.violations), *self.failures]
        mu = "" if self.delivery.in_percent else f"{self.tnmu:.1f} MU in "
        figures = f"{mu}{self.delivery_time_s:.1f} s; {agreement(self.planar)}"
        return few_lines(f"beam {self.number}: {self.verdict}", figures, problems)

    @property
    def verdict(self) -> str:
        """`passed` and `on_target` in a few words, such as "PASS, but off target"."""
        return outcome_words(self.passed, self.on_target, self.judged_by_leaves)

    @property
    def mu_given(self) -> str:
        """The delivered beside the planned MU, in words."""
        given, due = round(self.delivered_mu, 1), round(self.tnmu, 1)
        if self.delivery.in_percent:
            return f"{given:g}% of the dose was given where {due:g}% was due"
        return f"{given:g} of {due:g} MU were given"

    @property
    def failures(self) -> tuple[str, ...]:
        """The criteria that the beam missed, as sentences."""
        return tuple(sentence for clause in self.misses for sentence in clause)

    @property
    def deliverable(self) -> bool:
        """Whether the machine kept its rules and tolerances, and the delivery matches the plan."""
        return not (self.violations or self.misses.tolerances or self.misses.delivery)

    @property
    def within_tolerance(self) -> bool:
        """Whether the fluence is on target, and misses no other criterion, such as by a patch."""
        misses = self.misses
        return self.on_target and not (
            misses.setup or misses.bixels or misses.delivery or misses.plan
        )

    @property
    def off_target_cause(self) -> str | None:
        """The main cause: a key of `mean_error_by_cause`, "aim" or "mu". None if on target."""
        return self.fluence.cause

    @property
    def mean_error_by_cause(self) -> dict[str, float]:
        """Each cause's part of `mean_error_percent`, less what the plan makes up for."""
        return self.fluence.mean_error_by_cause

    @property
    def unexplained_error_percent(self) -> float | None:
        """The mean error beyond what the head and the levels explain; None with no target."""
        readings = self.fluence.readings
        return None if readings is None else readings.unexplained_mean_percent

    @property
    def low_fluence_excess_percent(self) -> float:
        """Delivered less wanted fluence below the cutoff, in percent of all that is wanted."""
        return self.planar.low_fluence_excess_percent

    @cached_property
    def lowest_dose_rate_mu_min(self) -> float | None:
        """The lowest dose rate that the plan needs for its axes to keep up; None for a log."""
        if self.machine is None or self.from_log:
            return None
        return lowest_dose_rate_mu_min(self.delivery.planned, self.machine)

    @property
    def passed(self) -> bool:
        """Whether the beam broke no machine rule and missed no criterion."""
        return not (self.violations or self.failures)

    @property
    def judged_by_leaves(self) -> bool:
        """Whether this is a log of so narrow a field that its fluence is left out of `passed`."""
        return self.target_gamma_pass_percent is None and self.tracking.is_narrow_field

    @property
    def recipe_from_file(self) -> bool:
        """Whether the recipe was read from a file, so that `optimal` is only that file's claim."""
        recipe = self.delivery.planned.recipe
        return recipe is not None and recipe.from_file

    @property
    def limited_by(self) -> str | None:
        """The activity that took the most time, or None if the beam never came on."""
        return longest_activity(self.time_by_activity_s)

    @cached_property
    def gamma(self) -> Floats:
        """The gamma index of each bixel of `comparison`, up to 2; NaN below the cutoff.

        It is against the target itself. With none, it is the one that `gamma_pass_percent` counts.
        """
        maps, criteria, reference = self.comparison, self.planar.criteria, self.comparison.target
        if self.target_gamma_pass_percent is None and criteria.gamma_reference == "achievable":
            reference = reference.with_values(maps.achievable)
        return gamma_index(reference, maps.delivered, *criteria.bixel_gamma)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What a user would want to know, though it fails nothing."""
        found = diagnose(self.delivery, self.tracking.leaves, self.machine, not self.from_log)
        found += tracking_warnings(self.tracking)
        found += self.rule_warnings
        found += (f"beam {self.number}: {each}" for each in fluence_warnings(self.fluence))
        return tuple(found)

    @property
    def tongue_groove_underdose_mu(self) -> float:
        """The most MU that a leaf edge misses because its two sides were not open together."""
        return self._underdose.largest_mu

    @property
    def tongue_groove_underdose_mu_mm(self) -> float:
        """That underdose integrated along all leaf edges."""
        return self._underdose.integral_mu_mm

    @property
    def mcs(self) -> float | None:
        """The modulation complexity score."""
        return self._complexity.mcs

    @property
    def lsv(self) -> float | None:
        """The leaf sequence variability."""
        return self._complexity.lsv

    @property
    def aav(self) -> float | None:
        """The aperture area variability."""
        return self._complexity.aav

    @property
    def edge_metric_per_mm(self) -> float | None:
        """The length of the aperture's edges along the leaves, over its area."""
        return self._complexity.edge_metric_per_mm

    @property
    def sas_5mm(self) -> float | None:
        """The share of open rows that are narrower than 5 mm."""
        return self._complexity.sas_5mm

    @property
    def sas_10mm(self) -> float | None:
        """The share of open rows that are narrower than 10 mm."""
        return self._complexity.sas_10mm

    @property
    def mean_area_mm2(self) -> float | None:
        """The area of the aperture."""
        return self._complexity.mean_area_mm2

    @property
    def mean_gap_mm(self) -> float | None:
        """The width of an open row."""
        return self._complexity.mean_gap_mm

    @property
    def leaf_travel_mm(self) -> float | None:
        """The mean distance gone by the leaves that move."""
        return self._complexity.leaf_travel_mm

    @property
    def mu_per_degree(self) -> float | None:
        """An arc's MU over the degrees that it turns."""
        return self._complexity.mu_per_degree

    @cached_property
    def _complexity(self) -> Complexity:
        return complexity(self.delivery.unmounted or self.delivery.planned)

    @cached_property
    def _underdose(self) -> Underdose:
        return underdose(self.delivery.actual, self.comparison.target)

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as JSON values."""
        return {
            "passed": self.passed,
            "limited_by": self.limited_by,
            **{each.name: getattr(self, each.name) for each in fields(self) if not each.metadata},
            **{name: getattr(self, name) for name in _DERIVED_FIGURES},
            **asdict(self._complexity),
            "sectors": [
                {"gantry_deg": list(sector.gantry_deg or ()), **sector.to_dict()}
                for sector in self.planar.sectors
            ],
            "critical_path": self.critical_path.to_dict() if self.critical_path else None,
            **self.tracking.to_dict(),
        }


def outcome_words(passed: bool, on_target: bool, judged_by_leaves: bool = False) -> str:
    """Return the verdict in a few words, such as "PASS, but off target"."""
    if not passed:
        return "FAIL" if on_target else "FAIL, off target"
    if on_target:
        return "PASS, on target"
    return "PASS, judged by its leaves" if judged_by_leaves else "PASS, but off target"


def few_lines(heading: str, figures: str, remarks: list[str]) -> str:
    """Return what `print` shows of a result: a heading, its figures, and its first remarks."""
    lines = [heading, figures, *remarks[:_MOST_REMARKS_PRINTED]]
    if len(remarks) > _MOST_REMARKS_PRINTED:
        lines.append(f"and {len(remarks) - _MOST_REMARKS_PRINTED} more")
    return "\n  ".join(lines)


def longest_activity(seconds: dict[str, float]) -> str | None:
    """Return the activity with the most seconds, or None if none has any."""
    return max(seconds, key=seconds.__getitem__) if any(seconds.values()) else None
