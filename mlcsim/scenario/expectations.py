"""What a scenario expects of its result, and whether the result meets it."""

import math
from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import BeforeValidator

from mlc_io.schema import Settings
from verifier.fluence.off_target import how_far_off
from verifier.report import FIGURES, MORE_FIGURES, Report


class Range(Settings):
    """Bounds on a figure, both included. A plain number stands for both."""

    min: float = -math.inf
    max: float = math.inf

    def holds(self, value: float) -> bool:
        """Return whether a value is within the bounds, give or take its rounding."""
        slack = 1e-9 * abs(value) + 1e-12
        return self.min - slack <= value <= self.max + slack

    def __str__(self) -> str:
        if self.min == self.max:
            return f"{self.min:g}"
        bounds = (("at least", self.min), ("at most", self.max))
        return " and ".join(f"{words} {bound:g}" for words, bound in bounds if math.isfinite(bound))


def _as_range(value: Any) -> Any:
    return {"min": value, "max": value} if isinstance(value, int | float | str) else value


Figure = Annotated[Range | None, BeforeValidator(_as_range)]


class Expectations(Settings):
    """The verdict, the rules that must be broken and no others, and bounds on the figures."""

    passed: bool | None = None
    violations: tuple[str, ...] | None = None
    tnmu: Figure = None
    tnmu_lower_bound: Figure = None
    ns: Figure = None
    tgi: Figure = None
    tongue_groove_underdose_mu: Figure = None
    delivery_time_s: Figure = None
    holds: Figure = None
    max_abs_error_mu: Figure = None
    rms_error_mu: Figure = None
    ssdif: Figure = None
    gamma_pass_percent: Figure = None
    rms_leaf_error_mm: Figure = None
    on_target: bool | None = None
    mean_error_percent: Figure = None
    planar_gamma_pass_percent: Figure = None
    planar_rms_percent: Figure = None
    motion_error_percent: Figure = None
    unexplained_error_percent: Figure = None
    target_gamma_pass_percent: Figure = None
    tongue_groove_underdose_mu_mm: Figure = None
    mean_dose_rate_mu_min: Figure = None
    max_leaf_error_mm: Figure = None
    mcs: Figure = None
    lsv: Figure = None
    aav: Figure = None
    edge_metric_per_mm: Figure = None
    sas_5mm: Figure = None
    sas_10mm: Figure = None
    mean_area_mm2: Figure = None
    mean_gap_mm: Figure = None
    leaf_travel_mm: Figure = None
    mu_per_degree: Figure = None
    low_fluence_excess_percent: Figure = None
    lowest_dose_rate_mu_min: Figure = None

    def unmet(self, report: Report) -> Iterator[str]:
        """Yield a sentence for each expectation that the report does not meet."""
        should_pass = not self.violations if self.passed is None else self.passed
        if should_pass and not report.passed:
            reasons = [*(violation.message for violation in report.violations), *report.failures]
            yield f"expected a pass, but {reasons[0]}"
        if report.passed and not should_pass:
            yield "expected it to fail"
        if self.on_target is not None and report.on_target != self.on_target:
            size = how_far_off(report.furthest_beam.planar)
            yield f"expected on_target {str(self.on_target).lower()}, got {size}"
        broken = sorted({violation.rule for violation in report.violations})
        if self.violations is not None and broken != sorted(set(self.violations)):
            yield f"expected violations of {list(self.violations)}, got {broken}"
        for name in (*FIGURES, *MORE_FIGURES):
            wanted, value = getattr(self, name), getattr(report, name)
            if not isinstance(wanted, Range):
                continue
            if value is None:
                yield f"expected {name} {wanted}, got none"
            elif not wanted.holds(value):
                yield f"expected {name} {wanted}, got {value:g}"
