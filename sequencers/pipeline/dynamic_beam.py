"""Dynamic delivery on a machine: carriage groups, and their shares of a time or MU limit."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Recipe
from mlc_model.progress import step_of
from sequencers.catalogue.methods import Method
from sequencers.catalogue.options import Options
from sequencers.geometry.carriage import carriage_groups
from sequencers.geometry.late_beam import Made, in_time
from sequencers.geometry.leaf_rows import onto_leaf_rows
from sequencers.geometry.overheads import carriage_move_s, ramp_s, restart_s, slow_start_loss_s
from sequencers.geometry.trajectory import Trajectory

MIN_TIME_S, MAX_TIME_S = 0.01, 3600.0
_PARKING_MM = 10.0
"""What a leaf may travel beyond two groups' columns, from behind one jaw to behind another."""

_SHORTENING = 0.98
"""What a further try keeps of the time that should just do, since it finds another motion."""


def dynamic_groups(
    rows: FluenceMap,
    recipe: Recipe,
    machine: Machine,
    method: Method,
    levels: int | None,
    options: Options,
) -> tuple[list[Trajectory], Recipe]:
    """Return the motion of each carriage group of a map that is already on the leaf rows.

    The map is rounded only if there are `levels`, which the returned recipe records. The groups
    share a time or an MU limit in proportion to their fluence.

    Raises:
        InputError: If the method needs a time, and there is none or it is too short.
    """
    if levels is not None:
        rows = rows.stratified(levels)
    parts = [
        FluenceMap(values, edges, rows.y_edges_mm)
        for values, edges in carriage_groups(rows.values, rows.x_edges_mm, machine)
    ]
    limits: dict[str, float] = {}
    if "time_s" in method.options:
        limits["time_s"] = _time_for_beam(options.time_s, rows, machine, method)
    if options.max_tnmu is not None:
        limits["max_tnmu"] = options.max_tnmu
    integrals = np.array([part.integral_mu_mm2 for part in parts])
    groups = []
    for index, (part, integral) in enumerate(zip(parts, integrals, strict=True)):
        shares = {name: float(limit * integral / integrals.sum()) for name, limit in limits.items()}
        with step_of(index, len(parts)):
            groups.append(method.load()(part, machine, options.adjusted(**shares)))
    if "time_s" in limits and len(groups) > 1:
        # Timed groups flow into each other; untimed ones would stop for the segment delay.
        groups = [_timed(group, machine) for group in groups]
    return groups, replace(recipe, levels=levels)


def _timed(group: Trajectory, machine: Machine) -> Trajectory:
    """Return the group with planned times: its own, or those of the top dose rate."""
    if group.time_s is not None:
        return group
    return replace(group, time_s=group.mu / machine.beam.max_mu_s)


def within_time(
    make: Callable[[float], Made],
    delivery_time_s: Callable[[Made], float],
    time_s: float,
    target: FluenceMap,
    machine: Machine,
) -> Made:
    """Return `make(time_s)`, or what a shorter time gives if that would be delivered too late.

    Two things cannot be allowed for before the motion is known. A carriage moves no further than
    the next tips need, so one that stayed behind catches up later, when the other has nothing to
    do. And a map may bring a dose rate that drops at set shares of the MU. Only such beams are
    measured with `delivery_time_s`, which simulates them.

    Raises:
        InputError: If even the shortest motion takes longer than `time_s`.
    """
    made = make(time_s)
    rows = onto_leaf_rows(target, machine)
    is_wide = len(carriage_groups(rows.values, rows.x_edges_mm, machine)) > 1
    if not is_wide and not (target.settings and target.settings.dose_rate_changes):
        return made

    def again(_last: Made, shorter_s: float) -> Made:
        return make(shorter_s)

    return in_time(made, again, delivery_time_s, time_s, overhead_s(rows, machine), _SHORTENING)


def require_sensible_time(time_s: float) -> None:
    """Refuse a delivery time that no beam could have."""
    if not MIN_TIME_S <= time_s <= MAX_TIME_S:
        raise InputError(
            f"the time is {time_s:g} s; give one from {MIN_TIME_S:g} to {MAX_TIME_S:g} s"
        )


def _time_for_beam(
    time_s: float | None, rows: FluenceMap, machine: Machine, method: Method
) -> float:
    """Return the time that is left once the leaves have ramped and the carriages have moved."""
    if time_s is None:
        raise InputError(
            f"the method '{method.name}' needs a delivery time; give --time in seconds"
        )
    require_sensible_time(time_s)
    needed_s = overhead_s(rows, machine)
    if time_s < needed_s + MIN_TIME_S - 1e-12:
        raise InputError(
            f"the time is {time_s:g} s, but on {machine.name} it may take {needed_s:.2f} s "
            "just to speed up, stop and change carriage groups; give more"
        )
    # A little is kept back, so that rounding never takes the delivery over the time.
    return (time_s - needed_s) * (1 - 1e-9)


def overhead_s(rows: FluenceMap, machine: Machine) -> float:
    """Return the time that a dynamic beam sets aside for starting, ramps and carriage moves."""
    mlc, jaws = machine.mlc, machine.jaws
    # A leaf that turns back needs two ramps.
    seconds = 2 * ramp_s(machine) + slow_start_loss_s(machine)
    groups = carriage_groups(rows.values, rows.x_edges_mm, machine)
    for before, after in pairwise(edges for _, edges in groups):
        # The jaws and carriages shift from one window to the next. A leaf may have to cross both.
        shift_mm = float(max(abs(after[0] - before[0]), abs(after[-1] - before[-1])))
        leaves_s = (after[-1] - before[0] + _PARKING_MM) / mlc.max_speed_mm_s
        carriages_s = carriage_move_s(shift_mm + _PARKING_MM, machine)
        seconds += max(leaves_s, shift_mm / jaws.max_speed_mm_s, carriages_s)
        seconds += 2 * ramp_s(machine) + restart_s(machine)
    return float(seconds)
