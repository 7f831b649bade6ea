"""Top speeds and the top dose rate: telling a limit from a speed that was merely seen.

A speed that was seen proves only that the limit is no lower. It is the limit if the delivery waited
for it: the dose rate gave way or the beam was off, while no other part was at its own top speed.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from machine_profiles.machine import FLATTENED_CEILING_MU_MIN, Machine
from mlc_model.arrays import Bools, Floats
from mlc_model.log_record import LogFormat
from verifier.logs.calibration.finding import ENOUGH, Finding, joined, plateau, value_of
from verifier.logs.calibration.prediction import Recording

SPEED_KEYS = {
    "mlc": "mlc.max_speed_mm_s",
    "jaws": "jaws.max_speed_mm_s",
    "gantry": "gantry.max_speed_deg_s",
    "collimator": "collimator.max_speed_deg_s",
    "couch": "couch.max_speed_deg_s",
}
_MOVING = 1.0
"""Slower than this, in mm or degrees a second, is within the jitter of a log's set points."""
_NEAR_TOP = 0.9
_GAVE_WAY = 0.85
_SAME = 0.015
_CLEARLY_MORE = 1.04


class _Speeds:
    """The windows of all beams end to end, with the top speed that was seen of each part."""

    def __init__(self, recordings: Sequence[Recording], machine: Machine) -> None:
        self.machine = machine
        spans = [recording.windows for recording in recordings]
        self.steady = _joined_marks(span.steady for span in spans)
        self.dark = _joined_marks(span.dark for span in spans)
        self.between_segments = _joined_marks(span.between_segments for span in spans)
        self.slowed = _joined_marks(_slowed(recording, machine) for recording in recordings)
        self.of = {part: joined(span.speeds[part] for span in spans) for part in SPEED_KEYS}
        self.seen = {part: self._top(part) for part in SPEED_KEYS}

    def at_top(self, part: str) -> Bools:
        """Return the windows in which a part moves about as fast as it was ever seen to."""
        return self.of[part] >= max(_NEAR_TOP * self.seen[part], _MOVING)

    def alone_at_top(self, part: str) -> Bools:
        """Return the windows of `at_top` in which no other part could have set the pace."""
        alone = self.at_top(part)
        for other in SPEED_KEYS:
            # A part near the profile's limit is the likelier cause than one that is far from it.
            if other != part and (self._near_limit(other) or not self._near_limit(part)):
                alone &= ~self.at_top(other)
        return alone

    def counted(self, part: str) -> Bools:
        """Return the windows that the part's key applies to; two have a beam-off factor besides."""
        return self.steady if part in ("mlc", "gantry") else self.steady | self.dark

    def _top(self, part: str) -> float:
        speeds = self.of[part][self.counted(part)]
        return plateau(speeds[speeds > _MOVING]) or 0.0

    def _near_limit(self, part: str) -> bool:
        return self.seen[part] >= _NEAR_TOP * value_of(self.machine, SPEED_KEYS[part])


def dose_rates(recordings: Sequence[Recording], machine: Machine) -> Iterator[Finding]:
    """Find the top dose rate, and that of the flattening-filter-free beam if any log used one."""
    metered = [each for each in recordings if each.metered and each.windows.steady.sum() >= ENOUGH]
    source = machine.beam
    unflattened_from = 1.1 * max(FLATTENED_CEILING_MU_MIN, source.max_dose_rate_mu_min)
    if not source.max_fff_dose_rate_mu_min:
        unflattened_from = np.inf
    flattened = [each for each in metered if each.top_rate_mu_min < unflattened_from]
    unflattened = [each for each in metered if each.top_rate_mu_min >= unflattened_from]
    if flattened:
        yield _dose_rate("beam.max_dose_rate_mu_min", flattened, machine)
    else:
        yield Finding("beam.max_dose_rate_mu_min", None, "no flattened beam has absolute MU")
    if unflattened:
        yield _dose_rate("beam.max_fff_dose_rate_mu_min", unflattened, machine)


def _dose_rate(key: str, recordings: list[Recording], machine: Machine) -> Finding:
    # An Elekta's top rate differs a little from beam to beam.
    tops = np.array([each.top_rate_mu_min for each in recordings])
    seen, current = float(np.median(tops[tops >= _NEAR_TOP * tops.max()])), value_of(machine, key)
    if abs(seen / current - 1) <= _SAME:
        return Finding(key, current, "the beam kept up this rate")
    if seen > current:
        return Finding(key, seen, "the beam kept up this rate")
    speeds = _Speeds(recordings, machine)
    moving_at_top = np.any([speeds.at_top(part) for part in SPEED_KEYS], axis=0)
    rates = joined(each.windows.rate_mu_min for each in recordings)
    unhindered = speeds.steady & ~moving_at_top & (rates >= 0.95 * seen)
    wanted_more = _joined_marks(
        np.full(len(each.windows.steady), _wanted_more(each)) for each in recordings
    )
    if unhindered.sum() < ENOUGH:
        why = "an axis may have set the pace"
    elif (unhindered & wanted_more).sum() < ENOUGH:
        why = "the plans may have asked for no more"
    else:
        return Finding(key, seen, "the beam levelled off here while no axis held it back")
    return Finding(key, None, f"the highest rate was {seen:.0f} MU/min, but {why}")


def _wanted_more(recording: Recording) -> bool:
    """Return whether the beam's plan is known, or likely, to have asked for a higher dose rate."""
    rate, beam = recording.top_rate_mu_min, recording.beam
    if recording.knows_its_plan:
        asked = beam.planned.dose_rate_mu_min
        return beam.planned.time_s is None and (asked is None or asked > 1.03 * rate)
    # A Varian gives just what is asked. An Elekta gives what it can, which is no round figure.
    assert beam.record is not None
    is_round = abs(rate - round(rate, -2)) < _SAME * rate
    return beam.record.format == LogFormat.TRF and not is_round


def top_speeds(recordings: Sequence[Recording], machine: Machine) -> Iterator[Finding]:
    """Find the top speed of each part, and that of the leaves between segments."""
    speeds = _Speeds(recordings, machine)
    leaves = _top_speed("mlc", speeds)
    yield from _leaf_speeds(leaves, speeds, recordings)
    for part in list(SPEED_KEYS)[1:]:
        levelled = _gantry_without_meter(recordings, machine) if part == "gantry" else None
        yield levelled or _top_speed(part, speeds)


def _top_speed(part: str, speeds: _Speeds) -> Finding:
    key, seen = SPEED_KEYS[part], speeds.seen[part]
    waited = speeds.counted(part) & (speeds.slowed | speeds.dark) & speeds.alone_at_top(part)
    if waited.sum() >= ENOUGH and _levels_off(speeds.of[part][speeds.counted(part)], seen):
        speed = float(np.median(speeds.of[part][waited]))
        return Finding(key, speed, "it held this speed while the delivery waited for it")
    if seen > _CLEARLY_MORE * value_of(speeds.machine, key):
        return Finding(key, seen, "only a lower bound: it went this fast, but never set the pace")
    if not seen:
        return Finding(key, None, "it never moved for long")
    return Finding(key, None, f"it went at {seen:.3g} a second, but never clearly set the pace")


def _levels_off(speeds: Floats, top: float) -> bool:
    """Return whether speeds pile up at their top, as under a limit, or thin out, as peaks do."""
    at_top = np.abs(speeds / top - 1) <= 0.05
    just_below = np.abs(speeds / top - 0.9) < 0.05
    return bool(at_top.sum() >= just_below.sum() and speeds.max() < 1.25 * top)


def _leaf_speeds(
    beam_on: Finding, speeds: _Speeds, recordings: Sequence[Recording]
) -> Iterator[Finding]:
    key, mlc = "mlc.beam_off_speed_factor", speeds.machine.mlc
    others_move = np.any([speeds.of[part] > _MOVING for part in list(SPEED_KEYS)[1:]], axis=0)
    actual = joined(each.windows.actual_leaf_mm_s for each in recordings)
    beam_off = plateau(actual[speeds.between_segments & ~others_move & (actual > _MOVING)])
    if beam_off is None or beam_off < _NEAR_TOP * speeds.seen["mlc"]:
        yield beam_on
        yield Finding(key, None, "no long move of the leaves alone between segments")
        return
    one_speed = mlc.beam_off_speed_factor == 1 and beam_off >= (1 - _SAME) * speeds.seen["mlc"]
    if beam_on.value is None and one_speed:
        beam_on = Finding(beam_on.key, beam_off, "leaves held this speed between segments")
    yield beam_on
    factor = max(1.0, beam_off / (beam_on.value or mlc.max_speed_mm_s))
    yield Finding(key, factor, f"leaves held {beam_off:.3g} mm/s with the beam off")


def _gantry_without_meter(recordings: Sequence[Recording], machine: Machine) -> Finding | None:
    """Find the gantry's limit from arcs whose dose rate is unknown.

    A modulated arc is planned at the gantry's top speed wherever its MU allow, so a speed that is
    held for most of one is the limit. One far below the profile's is more likely the dose rate's.
    """
    levels = []
    for arc in (each.windows for each in recordings if each.by_gantry_angle):
        turning = arc.speeds["gantry"][arc.steady]
        if len(turning) < ENOUGH:
            continue
        usual = np.median(turning)
        level = turning[np.abs(turning - usual) < 0.12 * usual]
        if len(level) >= len(turning) / 2 and np.quantile(turning, 0.98) < 1.15 * usual:
            # A mean, since angles that are rounded to 0.1 degree make a steady speed flicker.
            levels.append(float(level.mean()))
    if max(levels, default=0) < 0.75 * machine.gantry.max_speed_deg_s:
        return None
    highest = [level for level in levels if level >= 0.95 * max(levels)]
    return Finding(SPEED_KEYS["gantry"], float(np.mean(highest)), "arcs levelled off at this speed")


def _slowed(recording: Recording, machine: Machine) -> Bools:
    """Return the windows whose dose rate is well below one that the beam was allowed."""
    span, planned = recording.windows, recording.beam.planned
    if not recording.metered or (recording.beam.record is None and planned.time_s is not None):
        return np.zeros_like(span.steady)
    allowed = recording.top_rate_mu_min
    if recording.knows_its_plan:
        allowed = float(machine.for_beam(planned).beam.ceilings_mu_min(planned).min())
    return span.steady & (span.rate_mu_min < _GAVE_WAY * allowed)


def _joined_marks(marks: Iterator[Bools]) -> Bools:
    return np.concatenate([np.zeros(0, np.bool_), *marks])
