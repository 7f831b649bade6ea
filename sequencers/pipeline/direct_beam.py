"""The steps around a direct method, which takes the map as it is and makes the whole beam."""

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam
from sequencers.catalogue.methods import Method
from sequencers.catalogue.options import Options
from sequencers.direct.demands import Demands
from sequencers.direct.obstacles import obstacle
from sequencers.direct.problem import Outcome, Problem, Replay
from sequencers.geometry.assembly import assemble
from sequencers.geometry.leaf_rows import lined_up, onto_leaf_rows
from sequencers.pipeline.dynamic_beam import require_sensible_time

_NOTABLE_VALLEY_PERCENT = 0.5
"""A smaller excess is within the error of the fit's own model of the head."""


def direct_beam(
    target: FluenceMap,
    machine: Machine,
    method: Method,
    options: Options,
    replay: Replay,
    demands: Demands,
) -> tuple[Beam, list[str]]:
    """Return the fitted beam, and notes on it."""
    if options.time_s is not None:
        require_sensible_time(options.time_s)
    if not target.max_mu:
        return assemble([], onto_leaf_rows(target, machine).y_edges_mm, machine), []
    problem = Problem(
        lined_up(target, machine),
        machine,
        replay,
        options.seed,
        options.max_control_points,
        demands,
    )
    found = method.load()(problem, options)
    notes = []
    stops = int(np.count_nonzero(~found.motion.beam_on[:-1]))
    if stops:
        notes.append(f"the field is wider than the leaves' span: {stops + 1} carriage groups")
    if shortfall := _shortfall(found.outcome):
        notes.append(f"the nearest plan found {shortfall}: {obstacle(problem, found, options)}")
    return found.beam, notes


def _shortfall(outcome: Outcome) -> str | None:
    """Return what is wrong with a beam that is off target, or has a patch or a filled valley."""
    flaws = []
    if outcome.patch_mm2:
        depth_percent = outcome.demands.patch_percent
        flaws.append(
            f"a patch of {outcome.patch_mm2:.0f} mm2 that is over {depth_percent:.2g}% off"
        )
    if outcome.valley_excess >= _NOTABLE_VALLEY_PERCENT:
        too_much_percent = outcome.valley_excess + outcome.demands.valley_percent
        flaws.append(f"a valley that gets {too_much_percent:.1f}% of the peak too much")
    if outcome.on_target:
        return f"has {' and '.join(flaws)}" if flaws else None
    figures = [
        f"{outcome.gamma_pass:.1f}% passing planar gamma",
        f"a mean error of {outcome.mean_error:+.1f}%",
        *flaws,
    ]
    return f"is off target, with {', '.join(figures[:-1])} and {figures[-1]}"
