"""The delivered plan"""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

import mlcsim
from benchmarks.harness import ROOT, Figure, data_file
from machine_profiles.plan_match import choose_machine
from mlc_model.delivery import BeamDelivery
from simulator.fluence import OPAQUE, Head
from verifier.logs.delivered.plan import (
    MOST_MEAN_PERCENT,
    MOST_RMS_PERCENT,
    FluenceError,
    fluence_error,
)

_PICKET_FENCE = "more/qa_with_plans/T0.2_PicketFenceStatic_M120_TB_Rev02.dcm"
_LOGS_WITH_PLANS = (
    ("logs/t3_mlc_speed.bin", "logs/t3_mlc_speed_plan.dcm"),
    ("logs/multi_fg.trf", "logs/multi_fg_plan.dcm"),
    ("more/qa_with_plans/PF90.bin", _PICKET_FENCE),
    ("more/qa_with_plans/PF180.bin", _PICKET_FENCE),
    ("more/qa_with_plans/T3_1.bin", "more/qa_with_plans/T3_MLCSpeed_M120_TB_Rev02.dcm"),
)
_CLINICAL_PLANS = (
    "eclipse_hd120_sliding_tg119_hn",
    "ethos_dual_layer_sliding_tg119",
    "pinnacle_agility_stepshoot",
    "pinnacle_hd120_vmat",
    "elements_agility_vmat",
)
_GAP = {"kind": "bank_offset", "bank": "right", "mm": 1}
_FAULTS = (
    _GAP,
    {"kind": "slow_leaf", "speed_mm_s": 5},
    {"kind": "stuck_leaf", "at_percent": 40},
    {"kind": "backlash", "mm": 1},
    {"kind": "gating", "period_s": 4, "open_percent": 40, "latency_s": 0.1},
)
_NOISE = {"kind": "noise", "mm": 0.5}


@cache
def _plans() -> list[tuple[mlcsim.Plan, mlcsim.Machine]]:
    """Return the first beam of each clinical plan, and the horseshoe as a sweep and as segments."""
    clinical = (mlcsim.read_plan(data_file(f"more/plans/{name}.dcm")) for name in _CLINICAL_PLANS)
    plans = [(replace(plan, beams=plan.beams[:1]), choose_machine(plan)[0]) for plan in clinical]
    horseshoe = mlcsim.read_fluence(next((ROOT / "scenarios").rglob("horseshoe.csv")), 5)
    clinac = mlcsim.load_machine("clinac-millennium120")
    for method, levels in (("sliding-window", None), ("engel", 10)):
        plans.append((mlcsim.sequence(horseshoe, clinac, method, levels), clinac))
    return plans


def _errors(
    delivery: mlcsim.Delivery, head: Head | None = None, add: bool = False
) -> list[FluenceError]:
    beams = zip(mlcsim.delivered_plan(delivery, add_points=add).beams, delivery.beams, strict=True)
    machine = mlcsim.load_machine(delivery.machine)
    return [fluence_error(b, given.actual, head or Head.of(machine, b)) for b, given in beams]


def _sampled_error(given: BeamDelivery, machine: mlcsim.Machine) -> FluenceError:
    """Return the error of the plain way: the positions as they were at each control point's MU."""
    planned, actual = given.planned, given.actual
    mu = planned.mu * actual.total_mu / planned.total_mu
    starts_dose = np.append(planned.beam_on, False)
    places = np.where(starts_dose, actual.places_at_mu(mu, leaving=True), actual.places_at_mu(mu))
    return fluence_error(
        actual.at(np.maximum.accumulate(places)), actual, Head.of(machine, planned)
    )


def _worst(name: str, errors: list[FluenceError], beside: str = "") -> Iterator[Figure]:
    mean = max(abs(error.mean_percent) for error in errors)
    yield Figure(f"{name}: worst mean error", mean, "%", MOST_MEAN_PERCENT)
    rms = max(error.rms_percent for error in errors)
    yield Figure(f"{name}: worst RMS error", rms, "%", MOST_RMS_PERCENT, beside=beside)


def public_logs() -> Iterator[Figure]:
    logs = [
        mlcsim.match_log(mlcsim.read_log(data_file(log)), mlcsim.read_plan(data_file(plan)))
        for log, plan in _LOGS_WITH_PLANS
    ]
    errors = [error for log in logs for error in _errors(log)]
    started_s = time.process_time()
    for log in logs:
        mlcsim.delivered_plan(log)
    each_ms = 1e3 * (time.process_time() - started_s) / len(errors)
    sampled = max(
        _sampled_error(beam, mlcsim.load_machine(log.machine)).rms_percent
        for log in logs
        for beam in log.beams
    )
    yield from _worst(f"{len(errors)} logged beams", errors, f"plain sampling: {sampled:.2f}%")
    yield from _worst(
        "The same through opaque leaves", [e for log in logs for e in _errors(log, OPAQUE)]
    )
    yield Figure("Time for a logged beam", each_ms, "ms")


def simulated_faults() -> Iterator[Figure]:
    errors, sampled = [], []
    for plan, machine in _plans():
        for fault in _FAULTS:
            delivery = mlcsim.simulate(plan, machine, [fault])
            errors += _errors(delivery)
            if not delivery.beams[0].interlock:
                sampled.append(_sampled_error(delivery.beams[0], machine).rms_percent)
    yield from _worst(
        f"{len(errors)} simulated faults", errors, f"plain sampling: {max(sampled):.2f}%"
    )
    narrowed = [mlcsim.simulate(plan, machine, [_GAP | {"mm": -1}]) for plan, machine in _plans()]
    yield from _worst("Gaps 1 mm narrower", [error for each in narrowed for error in _errors(each)])
    noisy = [mlcsim.simulate(plan, machine, [_NOISE]) for plan, machine in _plans()]
    name = "Noise of 0.5 mm on every leaf"
    yield from _worst(name, [error for each in noisy for error in _errors(each)])
    yield from _worst(
        f"{name}, with added points", [e for d in noisy for e in _errors(d, add=True)]
    )


def gap_fault() -> Iterator[Figure]:
    misses, shown = [], []
    for plan, machine in _plans():
        deliveries = [mlcsim.simulate(plan, machine, faults) for faults in ([], [_GAP])]
        head = Head.of(machine, plan.beams[0])
        healthy, faulty = (delivery.beams[0].actual for delivery in deliveries)
        shown.append(fluence_error(faulty, healthy, head).mean_percent)
        healthy, faulty = (mlcsim.delivered_plan(delivery).beams[0] for delivery in deliveries)
        misses.append(abs(fluence_error(faulty, healthy, head).mean_percent - shown[-1]))
    beside = f"the fault adds {min(shown):.1f} to {max(shown):.1f}%"
    name = "A 1 mm gap in the mean fluence, delivered plan against delivery"
    yield Figure(name, max(misses), "points", 0.2, beside=beside)


MEASUREMENTS = (public_logs, simulated_faults, gap_fault)
