"""Measuring one delivered beam, and giving it its verdict."""

from dataclasses import replace
from typing import Any

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats
from mlc_model.delivery import BeamDelivery
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam
from verifier.beam_report import BeamReport, Misses
from verifier.criteria import Criteria
from verifier.fluence.checks import FluenceChecks
from verifier.fluence.comparison import Comparison
from verifier.fluence.gamma import gamma_pass_percent
from verifier.metrics.delivery import (
    LeafErrors,
    limiting_leaves,
    mean_dose_rate_mu_min,
    time_budget,
)
from verifier.metrics.plan import beam_tgi, segment_count
from verifier.rules import RuleCheck, check_rules
from verifier.tracking.axes import Tracking
from verifier.verdict import judge

Figures = dict[str, Any]
"""Some of the fields of a BeamReport."""


def report_beam(
    delivery: BeamDelivery,
    fluence: FluenceChecks,
    machine: Machine | None,
    criteria: Criteria,
    from_log: bool,
) -> BeamReport:
    """Return a beam's figures and verdict, given the comparisons of its fluence."""
    planned, errors = delivery.planned, LeafErrors(delivery)
    tracking = Tracking(delivery, errors)
    report = BeamReport(
        **_plan_figures(planned, fluence),
        **_delivery_figures(delivery, errors),
        **_planar_figures(fluence),
        **_bixel_figures(fluence, criteria),
        **_rules(delivery, machine, from_log),
        misses=Misses(),
        machine=machine,
        from_log=from_log,
        fluence=fluence,
        tracking=tracking,
        delivery=delivery,
    )
    return replace(report, misses=judge(report, fluence, criteria))


def _rules(delivery: BeamDelivery, machine: Machine | None, from_log: bool) -> Figures:
    planned = delivery.planned
    violations, warnings = check_rules(planned, machine) if machine else RuleCheck([], [])
    if from_log and planned.time_s is not None and planned.recipe is None:
        # Set points read back from a log are no plan, and would break its rules by their noise.
        violations = []
    if delivery.interlock:
        violations.append(delivery.interlock)
    return {"violations": tuple(violations), "rule_warnings": tuple(warnings)}


def _plan_figures(planned: Beam, fluence: FluenceChecks) -> Figures:
    recipe, segments = planned.recipe, segment_count(planned)
    bixel_edges: Floats | None
    if fluence.target is not None:
        bixel_edges = fluence.bixels.target.x_edges_mm
    else:
        bixel_edges = np.array(recipe.x_edges_mm) if recipe else None
    return {
        "number": planned.number,
        "name": planned.name,
        "collimator_deg": planned.collimator_deg,
        "method": recipe.method if recipe else None,
        "levels": recipe.levels if recipe else None,
        "optimal": recipe.optimal if recipe else None,
        "lower_bound": recipe.lower_bound if recipe else None,
        "tnmu": planned.total_mu,
        "tnmu_lower_bound": fluence.least_mu,
        "critical_path": fluence.bound if planned.layers and segments is not None else None,
        "ns": segments,
        "tgi": beam_tgi(planned, bixel_edges),
    }


def _delivery_figures(delivery: BeamDelivery, errors: LeafErrors) -> Figures:
    return {
        "delivered_mu": delivery.actual.total_mu,
        "delivery_time_s": delivery.delivery_time_s,
        "mean_dose_rate_mu_min": mean_dose_rate_mu_min(delivery),
        "time_by_activity_s": time_budget(delivery),
        "limiting_leaves_s": limiting_leaves(delivery),
        "holds": delivery.holds,
        "rms_leaf_error_mm": errors.rms_mm,
        "max_leaf_error_mm": errors.max_mm,
    }


def _planar_figures(fluence: FluenceChecks) -> Figures:
    return {
        **fluence.planar.to_dict(),
        "motion_error_percent": fluence.motion.mean_error_percent,
        "planar": fluence.planar,
    }


def _bixel_figures(fluence: FluenceChecks, criteria: Criteria) -> Figures:
    maps, allowing = fluence.bixels, criteria.gamma_reference == "achievable"

    def passing(reference: FluenceMap) -> float:
        return gamma_pass_percent(reference, maps.delivered, *criteria.bixel_gamma)

    deciding = passing(maps.target.with_values(maps.achievable) if allowing else maps.target)
    against_target = None
    if fluence.target is not None:
        against_target = passing(maps.target) if allowing else deciding
    error = maps.error
    return {
        "target_max_mu": maps.target.max_mu,
        "max_abs_error_mu": float(np.abs(error).max()),
        "rms_error_mu": maps.rms(error),
        "ssdif": float((error**2).sum()),
        "gamma_pass_percent": deciding,
        "target_gamma_pass_percent": against_target,
        "error_by_cause": {cause: _size(maps, part) for cause, part in maps.causes.items()},
        "comparison": maps,
    }


def _size(maps: Comparison, error: Floats) -> dict[str, float]:
    return {
        "max_abs_mu": float(np.abs(error).max()),
        "rms_mu": maps.rms(error),
        "mean_mu": float(error.mean()),
    }
