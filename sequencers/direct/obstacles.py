"""Saying what keeps a fitted beam off its target."""

import numpy as np

from mlc_model.arrays import merged_edges
from mlc_model.fluence_map import FluenceMap
from sequencers.catalogue.options import Options
from sequencers.direct.problem import Candidate, Problem
from sequencers.geometry.overheads import overrun_mu

_NOTABLE_SHARE_OF_MISS = 0.4


def obstacle(problem: Problem, found: Candidate, options: Options) -> str:
    """Return what stands in the way, and the remedy."""
    machine, target = problem.machine, problem.target
    in_head = obstacle_in_head(problem, found)
    if in_head:
        return in_head
    least_mu = machine.beam.min_segment_mu + overrun_mu(machine)
    if not found.motion.dynamic and least_mu > 0.1 * target.max_mu:
        return f"a segment gives at least {least_mu:.2g} MU, which is coarse for so weak a map"
    if options.segments is not None:
        return f"{options.segments} segments are too few. Ask for more, or leave the number open"
    if options.time_s is not None:
        return f"{options.time_s:g} s is too short. Allow more, or leave the time open"
    if 2 * len(found.beam.mu) > problem.most_points:
        return f"the map has more detail than {problem.most_points} control points can shape"
    if found.motion.dynamic and options.fixed_dose_rate:
        return (
            f"the leaves are too slow for a fixed {machine.beam.max_dose_rate_mu_min:g} MU/min. "
            f"Let the dose rate vary, or lower {machine.beam.top_rate_key}"
        )
    if found.motion.dynamic and machine.mlc.min_gap_mm:
        return (
            f"moving leaves must keep a gap of {machine.mlc.min_gap_mm:g} mm, which leaks where the "
            "map is low. Step-and-shoot, or a lower dose rate, may do better"
        )
    return "no single limit of the machine explains it; the map may be too rough to follow"


def obstacle_in_head(problem: Problem, found: Candidate) -> str | None:
    """Return what about the head itself keeps every beam from the target, if anything does.

    Each suspect is tried alone: the target is spoilt as that one limit must spoil it, and the
    limit is blamed if that gives a good part of the error.
    """
    target, mlc = problem.target, problem.machine.mlc
    leaf_edges_mm = merged_edges(*problem.field.layer_edges_mm, target.y_edges_mm[[0, -1]])
    on_leaves = target.resampled(target.x_edges_mm, leaf_edges_mm)
    lit_rows = on_leaves.values.max(axis=1) > 0.1 * on_leaves.max_mu
    width_mm = np.diff(leaf_edges_mm)[lit_rows].max()
    leaked_mu = mlc.shut_transmission * found.beam.total_mu
    suspects = [
        (
            on_leaves,
            f"the leaves shape rows of up to {width_mm:g} mm here, and the map has finer detail. "
            "Use a machine with narrower leaves, or smooth the map across them",
        ),
        (
            target.with_values(np.maximum(target.values, leaked_mu)),
            f"the shut leaves pass {100 * leaked_mu / target.max_mu:.1f}% of the peak during "
            f"{found.beam.total_mu:.0f} MU. Use a smoother map, or a machine that leaks less",
        ),
        (
            _beyond_overtravel(target, mlc.overtravel_mm),
            f"the leaves go only {mlc.overtravel_mm:g} mm past the midline, and cannot shut the far "
            "part of the field. Move the field nearer the axis",
        ),
    ]
    errors = [_rms_percent(problem, spoilt) for spoilt, _ in suspects]
    if max(errors) > _NOTABLE_SHARE_OF_MISS * found.outcome.rms:
        return suspects[int(np.argmax(errors))][1]
    return None


def _beyond_overtravel(target: FluenceMap, overtravel_mm: float) -> FluenceMap:
    """Return the map as it must be if, beyond the overtravel, it can only fall outwards."""
    values = target.values.copy()
    right = target.x_edges_mm[1:] > overtravel_mm
    left = target.x_edges_mm[:-1] < -overtravel_mm
    values[:, right] = np.maximum.accumulate(values[:, right][:, ::-1], axis=1)[:, ::-1]
    values[:, left] = np.maximum.accumulate(values[:, left], axis=1)
    return target.with_values(values)


def _rms_percent(problem: Problem, spoilt: FluenceMap) -> float:
    goal = problem.fit.goal
    return goal.closeness(goal.grid.blurred(spoilt)[None]).rms
