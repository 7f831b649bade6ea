"""Driving the simulated leaves with a log's set points, to hold the model against the real ones."""

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats
from mlc_model.plan import Beam
from simulator.axis_limits import axis_limits
from simulator.control_loop import Order, Task
from simulator.motion import SimulatedMotion
from simulator.servo import LEFT, RIGHT
from simulator.timeline import Timeline


def followed(expected: Beam, machine: Machine) -> Floats:
    """Return `[sample, leaf]`: where healthy leaves would be, given these timed set points.

    Nothing holds the beam and no interlock trips. If the set points ever move with the beam off
    faster than leaves may with it on, the leaves have their beam-off speed throughout.
    """
    assert expected.time_s is not None
    time_s, layout = expected.time_s - expected.time_s[0], expected.layout
    knots = np.column_stack((expected.all_axes(), np.zeros(len(time_s))))
    limits = axis_limits(expected, machine)
    dark = np.flatnonzero(~expected.beam_on)
    dark_moves_mm = np.abs(knots[dark + 1, layout.leaves] - knots[dark, layout.leaves])
    reach_mm = machine.mlc.max_speed_mm_s * np.diff(time_s)[dark, None]
    steps = np.zeros(len(time_s) - 1, np.int64)
    timeline = Timeline(
        knot_s=time_s,
        knots=knots,
        ramp_s=0.0,
        irradiates=not (dark_moves_mm > reach_mm + 1e-6).any(),
        moves=True,
        top_rate_mu_s=np.inf,
        activity=steps,
        limiting_leaf=steps,
        heading_for=steps,
    )
    motion = SimulatedMotion(expected, machine, limits, [timeline])
    motion.drives.lowest[:], motion.drives.highest[:] = -np.inf, np.inf
    crossed = knots[:, motion.drives.opposed[:, LEFT]] > knots[:, motion.drives.opposed[:, RIGHT]]
    motion.drives = motion.drives._replace(opposed=motion.drives.opposed[~crossed.any(axis=0)])
    motion.run(Order(Task.ADVANCE.value))
    # Every knot ends a step, so each sample of the log is one of the record.
    progress_s = motion.record.progress_s[: motion.now + 1]
    samples = np.minimum(np.searchsorted(progress_s, time_s), motion.now)
    return motion.record.actual[samples, layout.leaves]
