"""The optimiser's own model of the head, held against the simulator and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import mlcsim
from mlcsim import FluenceMap
from sequencers.direct.beam import beam_of
from sequencers.direct.demands import USUAL_DEMANDS
from sequencers.direct.field import field_for, lit_box
from sequencers.direct.fit import Fit, Prices, Stage, StageObjective
from sequencers.direct.goal import Window
from sequencers.direct.motion import new_motion

LEAKY = {"mlc.transmission": 0.1, "mlc.dosimetric_gap_mm": 2, "mlc.tongue_groove_mm": 2}
MACHINES = ["truebeam-millennium120", "elekta-agility", "halcyon", "elekta-mlci"]


def random_case(machine, dynamic, seed, sectors=1):
    random = np.random.default_rng(seed)
    targets = [FluenceMap.from_array(random.uniform(5, 30, (4, 5)), 10) for _ in range(sectors)]
    field = field_for(lit_box(targets[0]), machine, targets[0].y_edges_mm)
    tips = np.sort(random.uniform(-24, 24, (2, 6, field.pairs)), axis=0)
    mu = random.uniform(2, 10, 6)
    jaws = np.tile([-1e4, 1e4, -1e4, 1e4], (6, 1))
    if machine.jaws.x:
        jaws[:, :2] = random.uniform([-25, 15], [-15, 25], (6, 2))
    if machine.jaws.y:
        jaws[:, 2:] = random.uniform([-20, 12], [-12, 20], (6, 2))
    if dynamic:
        mu[-1] = 0
    motion = replace(new_motion(tips, mu, dynamic, jaws), progress=np.linspace(0, sectors, 6))
    windows = [Window(0, 2, True), Window(2, 3, False)] if sectors > 1 else []
    return Fit(field, targets, windows, USUAL_DEMANDS._replace(fixed_dose_rate=True)), motion


@pytest.mark.parametrize("name", MACHINES)
@pytest.mark.parametrize(("dynamic", "sectors"), [(False, 1), (True, 1), (True, 3)])
def test_the_gradient_agrees_with_finite_differences(name, dynamic, sectors):
    machine = mlcsim.load_machine(name, {**LEAKY, "mlc.max_span_mm": 30})
    fit, motion = random_case(machine, dynamic, seed=1, sectors=sectors)
    fit.goal.reweight_misses(fit.fluence(motion))
    prices = Prices(second=0.3, mu=0.1, time_s=2.0, lateness=0.2)
    objective = StageObjective(fit, motion, prices, Stage(1, 2.0, 0.3, 1.0))
    gradient, scratch = np.empty((2, len(objective.start)))
    objective(objective.start, gradient)
    numeric = [
        (objective(objective.start + step, scratch) - objective(objective.start - step, scratch))
        / 2e-6
        for step in 1e-6 * np.eye(len(gradient))
    ]
    assert np.abs(gradient).max() > 0.1
    assert gradient == pytest.approx(numeric, abs=1e-5)


@pytest.mark.parametrize("name", MACHINES)
@pytest.mark.parametrize("dynamic", [False, True])
def test_the_fluence_is_the_simulators_blurred(name, dynamic):
    machine = mlcsim.load_machine(name)
    fit, motion = random_case(machine, dynamic, seed=2)
    exact = mlcsim.plan_fluence(beam_of(motion, fit.field), 0.5, machine)
    x, y = (line.centres_mm for line in fit.goal.grid)
    # Half-millimetre pixels, every fourth of which is centred on one of the fit's.
    fine = exact.resampled(*(c[0] - 0.25 + 0.5 * np.arange(4 * len(c) - 2) for c in (x, y)))
    blurred = gaussian_filter(fine.values, 2 / 0.5, mode="constant")[::4, ::4]
    inside = np.ix_(np.abs(y) < 24, np.abs(x) < 24)
    error = (fit.fluence(motion)[0] - blurred)[inside] / blurred.max()
    assert np.sqrt(np.mean(error**2)) < 0.004
    assert np.abs(error).max() < 0.02


@pytest.mark.parametrize("dynamic", [False, True])
def test_the_time_is_the_simulators(dynamic):
    machine = mlcsim.load_machine("ideal", {"beam.segment_delay_s": 0.7})
    fit, motion = random_case(machine, dynamic, seed=3)
    delivery = mlcsim.simulate(mlcsim.Plan((beam_of(motion, fit.field),)), machine)
    assert fit.time_s(motion) == pytest.approx(delivery.delivery_time_s)
