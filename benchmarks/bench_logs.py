"""Reading real logs, and simulation beside them"""

import io
from collections.abc import Iterator
from functools import partial

import numpy as np

import mlcsim
from benchmarks.harness import Figure, ask_peer, best_time, data_file
from mlc_io.logs import dynalog
from mlc_model.arrays import runs
from mlc_model.delivery import Activity, BeamDelivery
from simulator.log_replay import followed
from verifier.metrics.delivery import LeafErrors, leaf_positions

TRUEBEAM, CLINAC = "truebeam-millennium120", "clinac-millennium120"


def log(name: str) -> mlcsim.Delivery:
    """Return one of the public logs."""
    return mlcsim.read_log(data_file(f"logs/{name}"))


def planned_and_logged_s(name: str) -> list[tuple[int, float, float]]:
    """Return each beam's number, its time from the plan alone, and its time in the log."""
    plan = mlcsim.read_plan(data_file(f"logs/{name.split('.')[0]}_plan.dcm"))
    real = mlcsim.match_log(log(name), plan)
    model = mlcsim.simulate(mlcsim.Plan([beam.planned for beam in real.beams]), real.machine)
    pairs = zip(model.beams, real.beams, strict=True)
    return [(a.planned.number, a.delivery_time_s, b.delivery_time_s) for a, b in pairs]


def prediction_errors_mm(name: str, machine: str) -> tuple[float, float]:
    """Return the RMS error of moving leaves with the beam on: of the model, and of the set points."""
    (beam,) = log(name).beams
    errors = LeafErrors(beam)
    predicted = followed(beam.expected, mlcsim.load_machine(machine))[errors.samples]
    missed = (predicted - leaf_positions(beam.actual, errors.samples))[:, errors.counted]
    return float(np.sqrt(np.mean(errors.weight @ missed**2))), errors.rms_mm


def replayed_segments(name: str, machine: str) -> tuple[BeamDelivery, BeamDelivery]:
    """Return a step-and-shoot log, and the simulation of its plan at its own dose rate."""
    (real,) = log(name).beams
    rates_mu_min = 60 * np.diff(real.actual.mu) / np.diff(real.time_s)
    top_rate = float(np.median(rates_mu_min[real.activity == Activity.DOSE_RATE]))
    linac = mlcsim.load_machine(machine, {"beam.max_dose_rate_mu_min": top_rate})
    return real, mlcsim.simulate(mlcsim.Plan((real.planned,)), linac).beams[0]


def segment_starts_and_mu(beam: BeamDelivery) -> tuple[np.ndarray, np.ndarray]:
    """Return each segment's start in seconds after the first one's, and its MU."""
    starts, stops = np.transpose(runs(beam.actual.beam_on))
    start_s = beam.time_s[starts] - beam.time_s[starts[0]]
    return start_s, beam.actual.mu[stops] - beam.actual.mu[starts]


def reading() -> Iterator[Figure]:
    def read_and_map(name: str) -> None:
        mlcsim.plan_fluence(log(name).beams[0].actual, 1.0)

    for name in ("A_vmat.dlg", "A_static_imrt.dlg", "t3_mlc_speed.bin", "static_imrt.bin"):
        ours = best_time(partial(read_and_map, name), 10)
        theirs, _ = ask_peer("pylinac", "read_and_map_s", str(data_file(f"logs/{name}")))
        beside = f"{1e3 * ours:.1f} ms against pylinac's {1e3 * theirs:.0f} ms"
        yield Figure(
            f"Read `{name}` and map its fluence", theirs / ours, "x faster", None, 10, beside
        )


def parsing() -> Iterator[Figure]:
    content = data_file("logs/A_vmat.dlg").read_bytes()
    ours = best_time(partial(dynalog.parse_table, content), 10)
    theirs = best_time(lambda: np.loadtxt(io.BytesIO(content), np.int32, delimiter=",", skiprows=6))
    beside = f"{1e3 * ours:.1f} ms against numpy.loadtxt's {1e3 * theirs:.1f} ms"
    yield Figure("Parse `A_vmat.dlg`", theirs / ours, "x faster", None, 2, beside)


def times() -> Iterator[Figure]:
    for name, bound in (("t3_mlc_speed.bin", 3), ("multi_fg.trf", 10)):
        for number, model_s, real_s in planned_and_logged_s(name):
            beside = f"{model_s:.2f} s simulated, {real_s:.2f} s logged"
            yield Figure(
                f"Time from the plan, `{name}` beam {number}",
                100 * abs(model_s / real_s - 1),
                "%",
                bound,
                None,
                beside,
            )


def positions() -> Iterator[Figure]:
    truebeam_logs = ("t3_mlc_speed.bin", "static_imrt.bin", "picket_fence.bin", "3d.bin")
    for name, machine, bound in (
        ("A_vmat.dlg", CLINAC, 0.05),
        *((n, TRUEBEAM, 0.02) for n in truebeam_logs),
    ):
        model, plain = prediction_errors_mm(name, machine)
        yield Figure(
            f"Leaf positions predicted, `{name}`: RMS",
            model,
            "mm",
            bound,
            beside=f"set points alone: {plain:.3f} mm",
        )


def segments() -> Iterator[Figure]:
    for name, machine in (("A_static_imrt.dlg", CLINAC), ("static_imrt.bin", TRUEBEAM)):
        real, model = replayed_segments(name, machine)
        (real_s, real_mu), (model_s, model_mu) = map(segment_starts_and_mu, (real, model))
        percent, planned_mu = 100 / real.planned.total_mu, np.diff(real.planned.mu)[::2]
        beside = f"whole beam: {model.delivery_time_s:.2f} s simulated, {real.delivery_time_s:.2f} s logged"
        yield Figure(
            f"Segment starts, `{name}`: largest error",
            np.abs(model_s - real_s).max(),
            "s",
            beside=beside,
        )
        gains = [percent * (mu[0] - planned_mu[0]) for mu in (model_mu, real_mu)]
        beside = f"the first gains {gains[0]:.2f}% simulated, {gains[1]:.2f}% logged"
        yield Figure(
            "Segment MU: RMS error, of the beam",
            percent * np.sqrt(np.mean((model_mu - real_mu) ** 2)),
            "%",
            beside=beside,
        )


MEASUREMENTS = (reading, parsing, times, positions, segments)
