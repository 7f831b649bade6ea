"""What is left of a target once it is put on a beam's leaf rows and into its levels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats, merged_edges
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam
from simulator.fluence import Aperture, Head
from verifier.fluence.levels import nearest_levels, proven_levels

_WIDEST_REAL_LEAF_MM = 10.0
_SAME_EDGE_MM = 1e-3
_EXACT_SHARE = 0.005


class FittedTarget(NamedTuple):
    """A target in a beam's collimator axes, averaged over each leaf row, and then stratified."""

    target: FluenceMap
    on_rows: FluenceMap
    stratified: FluenceMap
    levels: int | None


def fit_target(
    target: FluenceMap, plan: Aperture, machine: Machine | None, levels: int | None = None
) -> FittedTarget:
    """Return the steps from a target, as `place` returns it, to what the plan could aim for.

    Unless `levels` are given, they come from the plan's recipe or its fluence.
    """
    beam = plan.beam
    if not beam.layers:
        return FittedTarget(target, target, target, None)
    if beam.leaf_axis == "x":
        on_rows = target.resampled(target.x_edges_mm, _row_edges(target, beam, machine))
    else:
        on_rows = target.resampled(_row_edges(target, beam, machine), target.y_edges_mm)
    if levels is None:
        x, y = on_rows.x_edges_mm, on_rows.y_edges_mm
        grooveless = replace(Head.of(machine, beam), tongue_groove_mm=0.0)
        given = [plan.fluence(x, y), plan.fluence(x, y, grooveless)]
        levels = proven_levels(on_rows, given, beam.recipe)
    return FittedTarget(target, on_rows, on_rows.stratified(levels) if levels else on_rows, levels)


def levels_to_suggest(fit: FittedTarget, plan: Aperture) -> int | None:
    """Return levels that a plan's fluence hints at but cannot prove, where its file states none."""
    if fit.levels is not None or plan.beam.recipe is not None or not plan.beam.layers:
        return None
    rows = fit.on_rows
    rounding = nearest_levels(rows, [plan.fluence(rows.x_edges_mm, rows.y_edges_mm)])
    return rounding.levels if rounding.miss <= _EXACT_SHARE * rows.integral_mu_mm2 else None


def leaf_edges_mm(beam: Beam, machine: Machine | None) -> Floats:
    """Return the edges of the leaves that a sequencer puts a map on: the machine's first layer."""
    if machine and _has_own_leaves(machine, beam):
        return machine.mlc.layer_edges_mm[0]
    return beam.layers[0].edges_mm


def _has_own_leaves(machine: Machine | None, beam: Beam) -> bool:
    return bool(machine and machine.mlc.layer_edges_mm and machine.mlc.carries(beam))


def _row_edges(target: FluenceMap, beam: Beam, machine: Machine | None) -> Floats:
    """Return the edges, across the leaves, of rows within which the fluence cannot vary."""
    x_low, x_high, y_low, y_high = target.lit_box()
    if beam.leaf_axis == "x":
        own, lit_low, lit_high, jaws = target.y_edges_mm, y_low, y_high, beam.y_jaws_mm
    else:
        own, lit_low, lit_high, jaws = target.x_edges_mm, x_low, x_high, beam.x_jaws_mm
    leaves = leaf_edges_mm(beam, machine)

    # Any part of the target beyond the leaves keeps its own rows, and shows as missing.
    cuts = [leaves, own[(own < leaves[0]) | (own > leaves[-1])]]
    if jaws is not None:
        # A jaw ends the outer row, but is no excuse for covering any of the target.
        cuts.append(np.array([min(jaws.min(), lit_low), max(jaws.max(), lit_high)]))
    if not _has_own_leaves(machine, beam):
        # Here only the plan says how wide its leaves are, so no wider than real ones is forgiven.
        too_wide = np.pad(np.diff(leaves) > _WIDEST_REAL_LEAF_MM + _SAME_EDGE_MM, 1)
        cuts.append(own[too_wide[np.searchsorted(leaves, own)]])

    edges = merged_edges(*cuts)
    first = max(0, int(np.searchsorted(edges, own[0] + _SAME_EDGE_MM)) - 1)
    last = max(first + 1, int(np.searchsorted(edges, own[-1] - _SAME_EDGE_MM)))
    return edges[first : last + 1]
