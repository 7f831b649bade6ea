"""The time that the beam takes to start and to stop, and the delay between segments."""

from collections.abc import Iterator, Sequence

import numpy as np

from machine_profiles.machine import Machine
from simulator.carriage_moves import move_time_s
from verifier.logs.calibration import evidence
from verifier.logs.calibration.finding import ENOUGH, Finding, joined
from verifier.logs.calibration.prediction import Recording

_LEAST_SHARE_OF_A_SAMPLE = 0.1
"""A time shorter than this is beyond what a log can show."""


def slow_start(recordings: Sequence[Recording], machine: Machine) -> Iterator[Finding]:
    """Find for how long, and how slowly, the beam starts. An arc's start is its gantry's."""
    key, rate_key = "beam.slow_start_s", "beam.slow_start_mu_min"
    fixed = [each for each in recordings if each.metered and each.technique != "arc"]
    # In a dynamic beam the leaves' own ramp costs a little too, so static ones are preferred.
    static = [each for each in fixed if each.technique == "static"]
    static_starts = _slow_starts(static, machine)
    starts = static_starts or _slow_starts(fixed, machine)
    if not starts:
        yield Finding(key, None, "no beam with absolute MU starts at a steady rate")
        return
    # Some starts are much slower than the usual one, and a plan's time adds them all up.
    lost_s = float(np.mean([start.lost_s for start in starts]))
    _, slow_mu_min, full_mu_min = np.median(starts, axis=0)
    period_s = max(each.period_s for each in fixed)
    leaf_ramp_s = machine.mlc.max_speed_mm_s / machine.mlc.max_acceleration_mm_s2
    if not static_starts and lost_s <= leaf_ramp_s + period_s:
        yield Finding(key, None, "the beam starts no more slowly than its leaves do")
        return
    if lost_s < _LEAST_SHARE_OF_A_SAMPLE * period_s:
        yield Finding(key, 0.0 if machine.beam.slow_start_s else None, "the beam starts at once")
        return
    if lost_s >= ENOUGH * period_s and 0 < slow_mu_min < full_mu_min / 2:
        yield Finding(rate_key, slow_mu_min, "the dose rate just after the beam came on")
    else:
        slow_mu_min = min(machine.beam.slow_start_mu_min, full_mu_min / 2)
        yield Finding(rate_key, None, "the slow start is too short to show its rate")
    basis = f"the beam lost {lost_s:.3f} s as it came on, the mean of {len(starts)} starts"
    yield Finding(key, round(lost_s / (1 - slow_mu_min / full_mu_min), 3), basis)


def _slow_starts(recordings: Sequence[Recording], machine: Machine) -> list[evidence.SlowStart]:
    restarts = machine.beam.slow_restart
    return [start for each in recordings for start in evidence.beam_starts(each.beam, restarts)]


def segment_delay(recordings: Sequence[Recording], machine: Machine) -> Iterator[Finding]:
    """Find the time between segments that travel, lag and the beam's start do not explain."""
    key, mlc, source = "beam.segment_delay_s", machine.mlc, machine.beam
    speed = mlc.max_speed_mm_s * mlc.beam_off_speed_factor
    rests_s = []
    for each in recordings:
        known_s = mlc.lag_s + source.start_latency_s
        if source.slow_restart:
            # A change is timed up to one sample after the beam comes on.
            known_s += min(source.slow_start_s, each.period_s)
        for change in evidence.segment_changes(each.beam):
            travel_s = move_time_s(change.distance_mm, speed, mlc.max_acceleration_mm_s2)
            rests_s.append(change.off_s - travel_s - known_s)
    if not rests_s:
        yield Finding(key, None, "no step-and-shoot beam")
        return
    basis = f"the beam-off time beyond the travel, in {len(rests_s)} changes of segment"
    yield Finding(key, max(0.0, round(float(np.median(rests_s)), 3)), basis)


def stop_latency(recordings: Sequence[Recording], _: Machine) -> Iterator[Finding]:
    """Find how long the beam runs on, from the MU by which segments overshoot."""
    key = "beam.stop_latency_s"
    late_s = joined(evidence.overshoots_s(each.beam) for each in recordings)
    if not len(late_s):
        yield Finding(key, None, "no step-and-shoot beam")
        return
    latency_s = round(float(late_s.mean()), 3)
    if latency_s <= _LEAST_SHARE_OF_A_SAMPLE * max(each.period_s for each in recordings):
        latency_s = 0.0
    yield Finding(key, latency_s, f"the mean overshoot of {len(late_s)} segments")
