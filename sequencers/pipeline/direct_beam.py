"""The steps around a direct method, which takes the map as it is and makes the whole beam."""

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam
from sequencers.catalogue.methods import Method
from sequencers.catalogue.options import Options
from sequencers.direct.demands import Demands
from sequencers.direct.obstacles import obstacle
from sequencers.direct.problem import Problem, Replay
from sequencers.geometry.assembly import assemble
from sequencers.geometry.leaf_rows import lined_up, onto_leaf_rows
from sequencers.pipeline.dynamic_beam import require_sensible_time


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
    if not found.outcome.on_target:
        notes.append(
            f"the nearest plan found is off target, with {found.outcome.gamma_pass:.1f}% passing "
            f"planar gamma and a mean error of {found.outcome.mean_error:+.1f}%: "
            + obstacle(problem, found, options)
        )
    return found.beam, notes
