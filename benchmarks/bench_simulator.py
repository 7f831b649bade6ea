"""Simulator and command line"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import numpy as np

import mlcsim
from benchmarks.harness import ROOT, Figure, best_time, timed


def real_time_factor() -> Iterator[Figure]:
    """A 60 s beam in which all 120 leaves move all the time, at a tick of 20 ms."""
    machine = mlcsim.load_machine("truebeam-millennium120")
    mu = np.linspace(0, 600, 181)
    middle = 40 * np.sin(mu[:, None] / 25 + np.arange(60) / 5)
    layer = mlcsim.Layer(machine.mlc.layer_edges_mm[0], middle - 10, middle + 10)
    plan = mlcsim.Plan((mlcsim.Beam(mu, (layer,)),))
    seconds = best_time(lambda: mlcsim.simulate(plan, machine))
    factor = mlcsim.simulate(plan, machine).delivery_time_s / seconds
    yield Figure("60 s dynamic beam, 120 leaves", factor, "x real time", at_least=1000)


def start_up() -> Iterator[Figure]:
    job = ["sequence", str(ROOT / "scenarios/horseshoe.csv"), "--bixel-mm", "5", "--levels", "10"]
    with tempfile.TemporaryDirectory() as cache:

        def command(*words: str) -> None:
            subprocess.run(
                [sys.executable, "-m", "mlcsim", *words],
                env={**os.environ, "NUMBA_CACHE_DIR": cache},
                capture_output=True,
                check=True,
            )

        yield Figure("`mlcsim --help`", best_time(lambda: command("--help")), "s", 0.3)
        job += ["--machine", "truebeam-millennium120"]
        yield Figure("First `mlcsim sequence`, compiling", timed(command, *job)[1], "s", 30)
        yield Figure("Warm `mlcsim sequence`", best_time(lambda: command(*job), 3), "s", 2)


MEASUREMENTS = (real_time_factor, start_up)
