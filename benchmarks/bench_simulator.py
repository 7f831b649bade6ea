"""Simulator and command line"""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import mlcsim
from benchmarks.harness import Figure, best_time, data_file
from simulator.controller import Steps
from simulator.linac import Linac
from verifier.logs.calibration.prediction import Recording, prediction_error

TRUEBEAM, CLINAC, AGILITY = "truebeam-millennium120", "clinac-millennium120", "elekta-agility"
_DAY = "more/truebeam_day/"

FITTED_ON = {
    TRUEBEAM: [
        "logs/static_imrt.bin",
        "logs/t3_mlc_speed.bin",
        "logs/3d.bin",
        _DAY + "m120_1.1_TX_100142.bin",
        _DAY + "m120_1.3_TX_083009.bin",
    ],
    CLINAC: ["logs/A_static_imrt.dlg", "logs/A_vmat.dlg"],
    AGILITY: ["logs/integrity4_picket_fence.trf", "logs/multi_fg.trf", "more/logs/vmat.trf"],
}
"""The logs that the shipped profiles were calibrated on. All others are kept aside."""

JAW_TRACKING, SPLIT_FIELD = _DAY + "hd_1.3_TX_134432.bin", _DAY + "m120_1.3_TX_100653.bin"
AGILITY_WITHOUT_WEDGE = [
    "more/logs/integrity3_picket_fence.trf",
    "more/elekta/0x10.trf",
    "more/elekta/Offset_0x10.trf",
    "more/elekta/int3_D_Abut.trf",
]
"""`int3_PF_G0VDR.trf` is left out: its plan sets six dose rates, which the log does not state."""


def busy_beam() -> tuple[mlcsim.Plan, mlcsim.Machine]:
    """Return a 60 s beam in which all 120 leaves move all the time, at a tick of 20 ms."""
    machine = mlcsim.load_machine(TRUEBEAM)
    mu = np.linspace(0, 600, 181)
    middle = 40 * np.sin(mu[:, None] / 25 + np.arange(60) / 5)
    layer = mlcsim.Layer(machine.mlc.layer_edges_mm[0], middle - 10, middle + 10)
    return mlcsim.Plan((mlcsim.Beam(mu, (layer,)),)), machine


def real_time_factor() -> Iterator[Figure]:
    plan, machine = busy_beam()

    def watch(linac: Linac) -> Steps[None]:
        while True:
            yield linac.env.timeout(machine.controller.period_s)
            _ = linac.mu, linac.positions.left_mm

    delivery_s = mlcsim.simulate(plan, machine).delivery_time_s
    for name, processes, target in (
        ("60 s dynamic beam, 120 leaves", [], 5000),
        ("The same, with a process that reads the leaves at every tick", [watch], 200),
    ):
        seconds = best_time(partial(mlcsim.simulate, plan, machine, processes=processes), 10)
        yield Figure(name, delivery_s / seconds, "x real time", at_least=target)


def recordings(name: str) -> list[Recording]:
    """Return the treatment beams of a public log."""
    log = mlcsim.read_log(data_file(name))
    beams = [beam for beam in log.beams if not (beam.record and beam.record.imaging)]
    return [Recording(beam, log.period_s, log.absolute_mu) for beam in beams]


def time_errors_percent(name: str, profile: str) -> list[float]:
    """Return each beam's error, from set points against MU; an Elekta's is given its dose rate."""
    machine = mlcsim.load_machine(profile)
    return [beam.time_error_percent(beam.at_its_rate(machine)) for beam in recordings(name)]


def truebeam_logs_kept_aside() -> list[str]:
    folder = data_file("logs").parent
    names = (path.relative_to(folder).as_posix() for path in sorted(folder.rglob("*.bin")))
    return [name for name in names if name not in FITTED_ON[TRUEBEAM] and "KVKV" not in name]


def predictions() -> Iterator[Figure]:
    logs = truebeam_logs_kept_aside()
    errors = np.abs([error for name in logs for error in time_errors_percent(name, TRUEBEAM)])
    long = np.array([beam.time_s > 5 for name in logs for beam in recordings(name)])
    beside = f"{len(errors)} beams; {np.median(errors[long]):.2f}% for the {long.sum()} above 5 s"
    name = "Time of TrueBeam logs kept aside: median error"
    yield Figure(name, float(np.median(errors)), "%", 0.3, beside=beside)
    for what, log, profile, bound in (
        ("jaw tracking, kept aside", JAW_TRACKING, TRUEBEAM, 2),
        ("split field, kept aside", SPLIT_FIELD, TRUEBEAM, 2),
        ("Clinac arc, kept aside", "more/logs/A_dlog1.dlg", CLINAC, 1),
        *(("Agility, kept aside", log, AGILITY, 3) for log in AGILITY_WITHOUT_WEDGE),
        ("Agility arc less its two stalls, also fitted on", "more/logs/vmat.trf", AGILITY, 3),
    ):
        error = max(map(abs, time_errors_percent(log, profile)))
        yield Figure(f"Time of `{Path(log).name}` ({what}): error", error, "%", bound)
    (fence,) = recordings(AGILITY_WITHOUT_WEDGE[0])
    model, plain = (prediction_error([fence], mlcsim.load_machine(m)) for m in (AGILITY, "ideal"))
    beside = f"without the servo: {plain.leaf_rms_mm:.2f} mm"
    name = "Agility leaves predicted on a picket fence kept aside: RMS"
    yield Figure(name, model.leaf_rms_mm or np.nan, "mm", 0.25, beside=beside)


def start_up() -> Iterator[Figure]:
    command = [sys.executable, "-m", "mlcsim", "--help"]
    seconds = best_time(lambda: subprocess.run(command, capture_output=True, check=True))
    yield Figure("`mlcsim --help`", seconds, "s", 0.3)


MEASUREMENTS = (real_time_factor, predictions, start_up)
