"""The first motions of a plan: sweeps, segments or an arc that give about the best bixel MU."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import at_places, merged_edges
from mlc_model.errors import InputError, located
from mlc_model.fluence_map import FluenceMap
from mlc_model.progress import report_progress
from sequencers.direct.demands import USUAL_DEMANDS
from sequencers.direct.dose.beam_motion import BeamMotion
from sequencers.direct.dose.bixel_model import BixelModel
from sequencers.direct.dose.bixel_optimum import BixelOptimum
from sequencers.direct.field import Field, field_for, lit_box
from sequencers.direct.fit import Fit, Prices, Stage
from sequencers.direct.motion import Motion, new_motion
from sequencers.direct.problem import MOST_CONTROL_POINTS
from sequencers.direct.row_search import searched_rows
from sequencers.direct.sweep_start import SweepStart
from sequencers.dose.problem import DoseProblem
from sequencers.geometry.leaf_rows import onto_leaf_rows

_STEP_MM = 4.5
_LEAST_STEPS = 12
"""A sweep gets a step for each so many millimetres of its width, and at least so many."""

_DOSE_RATE_SHARE = 0.5
"""The first sweep is timed for this share of the top dose rate, which saves MU and leakage."""

_LEAST_SWEEP_DEG = 20.0
_MOST_ARC_POINTS = 361
_MOST_POINTS = 1000
"""On a machine with no limit of its own, this keeps a slip of the finger from running for hours."""

_SEGMENT_TIME_PRICE = 1.0
"""The percent of RMS error that the whole moving time of a beam's first segments is worth."""

_SEGMENT_STAGES = (Stage(30, 1.5, 0.2, 1.0),)
_ROW_SEARCHES = 2
_SHARP_MM = 0.1


def sweeps(problem: DoseProblem, optimum: BixelOptimum) -> list[BeamMotion]:
    """Return a sliding window for each of the case's beams."""
    found = []
    for number, machine in enumerate(problem.beam_machines):
        target = optimum.map_of(number)
        field = _field_over(target, machine, f"beam {number + 1}")
        start = _sweep_start(target, field)
        groups = start.carriage_groups
        _require_points(machine, 3 * groups, f"the sweep of beam {number + 1}")
        most_points = int(min(MOST_CONTROL_POINTS, machine.controller.max_control_points))
        steps = min(_steps_across(field), most_points - 2 * groups)
        motion = start.dynamic(steps, groups, aligned=True)
        grids = [problem.case.grid(number)]
        found.append(BeamMotion(field, motion, grids, np.array([target.max_mu])))
    return found


def apertures(
    problem: DoseProblem, optimum: BixelOptimum, segments: int, random: np.random.Generator
) -> list[BeamMotion]:
    """Return that many segments for each beam. Each beam makes up for what those before it miss."""
    found = []
    for number, machine in enumerate(problem.beam_machines):
        _require_points(machine, 2 * segments, f"{segments} segments")
        target = optimum.map_of(number)
        field = _field_over(target, machine, f"beam {number + 1}")
        # `quickest` weighs all pixels alike: it is the dose that says where errors matter.
        fit = Fit(field, [target], demands=USUAL_DEMANDS._replace(quickest=True))
        motion = _sweep_start(target, field).static(segments, aligned=machine.mlc.icc)
        prices = Prices(_SEGMENT_TIME_PRICE / fit.moving_time_s(motion))
        motion = fit.improved(motion, prices, _SEGMENT_STAGES)
        for _ in range(_ROW_SEARCHES):
            motion = searched_rows(fit, motion, prices, random)
            motion = fit.improved(motion, prices, _SEGMENT_STAGES)
        beam = BeamMotion(field, motion, [problem.case.grid(number)], np.array([target.max_mu]))
        model = BixelModel(beam)
        optimum.fix(model.bixels, model.bixel_mu(motion.tips_mm, motion.mu, _SHARP_MM))
        found.append(beam)
        report_progress(len(found) / len(problem.beam_machines))
    return found


def arc(problem: DoseProblem, optimum: BixelOptimum) -> BeamMotion:
    """Return an arc of sweeps to and fro. Narrow sectors share a sweep, which gives all their MU."""
    machine, bounds_deg = problem.beam_machines[0], problem.arc_bounds_deg()
    order = [beam for beam, _, _ in problem.case.sectors()]
    sectors = len(order)
    _require_points(machine, sectors + 1, f"an arc of {sectors} sectors")
    maps = [optimum.map_of(beam) for beam in order]
    whole = _summed(maps)
    field = _field_over(whole, machine, "the arc")

    sweep_count = int(np.clip(np.ptp(bounds_deg) // _LEAST_SWEEP_DEG, 1, sectors))
    most_steps = int(min(_MOST_ARC_POINTS, machine.controller.max_control_points)) - 1
    wanted_steps = int(np.ceil(sweep_count * _steps_across(field) / sectors))
    sector_steps = max(1, min(wanted_steps, most_steps // sectors))
    parts, peaks_mu = [], []
    for first, stop in pairwise(np.linspace(0, sectors, sweep_count + 1).round().astype(int)):
        target = _summed(maps[first:stop])
        parts.append(_sweep_start(target, field).dynamic(sector_steps * (stop - first), 1, True))
        peaks_mu += [target.max_mu] * (stop - first)

    motion = _to_and_fro(parts)
    progress = np.arange(motion.points) / sector_steps
    gantry_deg = at_places(bounds_deg, progress)
    turning_s = np.diff(gantry_deg, append=gantry_deg[-1]) / machine.gantry.max_speed_deg_s
    motion = replace(motion, progress=progress, least_s=turning_s)
    grids = [problem.case.grid(beam) for beam in order]
    return BeamMotion(field, motion, grids, np.array(peaks_mu), gantry_deg)


def _field_over(target: FluenceMap, machine: Machine, name: str) -> Field:
    """Return the pairs that cover all but the faintest of a map, which must be within their reach."""
    box = lit_box(target)
    lit = FluenceMap(np.ones((1, 1)), np.array(box[:2]), np.array(box[2:]))
    with located(name):
        onto_leaf_rows(lit, machine)
    return field_for(box, machine, target.y_edges_mm)


def _summed(maps: list[FluenceMap]) -> FluenceMap:
    x_edges_mm = merged_edges(*(each.x_edges_mm for each in maps))
    y_edges_mm = merged_edges(*(each.y_edges_mm for each in maps))
    values = np.sum([each.values_on(x_edges_mm, y_edges_mm) for each in maps], axis=0)
    return FluenceMap(values, x_edges_mm, y_edges_mm)


def _to_and_fro(sweeps: list[Motion]) -> Motion:
    """Join sweeps, every other one backwards. Each starts where the one before it ends."""
    tips_mm, mu = [sweeps[0].tips_mm[:, :1]], []
    for number, sweep in enumerate(sweeps):
        way = -1 if number % 2 else 1
        tips_mm.append(sweep.tips_mm[:, ::way][:, 1:])
        mu.append(sweep.mu[:-1][::way])
    return new_motion(np.hstack(tips_mm), np.concatenate([*mu, [0.0]]), True, sweeps[0].jaws_mm[0])


def _sweep_start(target: FluenceMap, field: Field) -> SweepStart:
    return SweepStart(target, field, _DOSE_RATE_SHARE * field.machine.beam.max_mu_s)


def _steps_across(field: Field) -> int:
    return max(_LEAST_STEPS, round((field.box.right - field.box.left) / _STEP_MM))


def _require_points(machine: Machine, points: int, what: str) -> None:
    most = min(machine.controller.max_control_points, _MOST_POINTS)
    if points > most:
        raise InputError(
            f"{what} would take {points} control points, and a beam on {machine.name} may have "
            f"{most:g}"
        )
