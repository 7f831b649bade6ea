"""Elekta TRF logs of an Agility head, sampled every 40 ms.

Elekta publishes no description. The item codes and layouts are those that the PyMedPhys project
worked out: four length-prefixed texts, the MU, a version, a list of (item, part) codes, and rows.
"""

import re
import struct
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import IntEnum

import numpy as np

from mlc_io.logs.beams import BeamStart, beams_of
from mlc_io.logs.meter import between_counts, cumulative
from mlc_io.logs.track import BeamNeverOnError, Track, layout_of, leaf_edges
from mlc_model.angles import apart_deg
from mlc_model.arrays import Bools, Floats, runs
from mlc_model.axes import ANGLE_SOURCES, Axis
from mlc_model.delivery import Delivery
from mlc_model.errors import InputError
from mlc_model.limits import MAX_POSITION_MM
from mlc_model.log_record import LogFormat, LogRecord

PERIOD_S = 0.04
_START = re.compile(rb"\x13\d\d[/-]\d\d[/-]\d\d \d\d:\d\d:\d\d Z")
_ROW_LAYOUTS = {1: ("<i2", 0), 2: ("<i2", 8), 3: ("<i2", 8), 4: ("<i4", 8)}
"""For each version, the type of a value and the bytes of time stamp before a row."""

_PAIRS = 80
_EDGES_MM = (leaf_edges((_PAIRS, 5.0)),)
_UNIT = 0.1
"""Positions, angles and MU are all counted in tenths."""

_NEW_BEAM_DEG = 0.7
_JITTER_MM = 0.65
"""A set point is a position plus its error, read at different moments, so it never stands still."""

_LEAST_PAUSE_SAMPLES = 5


class _Item(IntEnum):
    """Elekta calls the leaf banks Y and the diaphragms across them X."""

    X1_DIAPHRAGM = 2060
    X2_DIAPHRAGM = 2061
    Y2_LEAF_GUIDE = 2064
    Y1_LEAF_GUIDE = 2065
    PULSE_PAUSES = 2200
    GANTRY = 2224
    COLLIMATOR = 2225
    COUCH = 2226
    STEP_MU = 2238
    CONTROL_POINT = 2240
    FIRST_Y2_LEAF = 2380
    FIRST_Y1_LEAF = 2460
    DOSE_RATE = 2542
    STATE = 2543
    FIRST_OF_UNITY = 4004


class _Part(IntEnum):
    VALUE = 111
    POSITION = 129
    POSITION_ERROR = 220


class _State(IntEnum):
    RADIATION_ON = 42
    INTERRUPTED = 43
    READY_TO_RESUME = 44
    ENDED_ON_FAULT = 47


@dataclass(frozen=True, eq=False)
class _Contents:
    """A file's header, less the field's name, and its columns by (item, part)."""

    logged_at: datetime | None
    serial: int | None
    ordered_mu: float
    columns: dict[tuple[int, int], np.ndarray]

    def has(self, item: int, part: _Part = _Part.VALUE) -> bool:
        return (item, part) in self.columns

    def column(self, item: int, part: _Part = _Part.VALUE) -> Floats:
        if not self.has(item, part):
            raise InputError(f"the log lacks item {item}; only logs of an Agility head can be read")
        return self.columns[item, part].astype(np.float64)


def is_trf(data: bytes) -> bool:
    """Tell whether a file starts as a TRF does, with a date and time."""
    return _START.match(data) is not None


def delivery_from_trf(data: bytes) -> Delivery:
    """Return the beams. A new one starts where the MU restart and an angle has changed."""
    contents = _contents(data)
    _refuse_unity(contents)
    state = contents.column(_Item.STATE)
    tenths = contents.column(_Item.STEP_MU)
    # Past 3276.7 MU, a meter of 16 bits reads as negative.
    meter = np.where(tenths < -1000, tenths + 2**16, tenths) / 10
    mu = cumulative(meter)
    if mu[-1] <= 0:
        raise BeamNeverOnError(contents.ordered_mu)
    if state[-1] < _State.INTERRUPTED:
        raise InputError(
            "the log is cut short: it stops before the delivery has ended. Copy it again"
        )

    # The state says "radiation on" while the leaves still travel to a segment's start.
    wanted = (state == _State.RADIATION_ON) & (meter > 0)
    held, idle = _pauses(contents, mu, wanted)
    withheld = ~wanted | held | idle
    mu = between_counts(mu, withheld)
    actual = _axes(contents, _Part.POSITION)
    control_point = None
    if contents.has(_Item.CONTROL_POINT):
        control_point = (contents.column(_Item.CONTROL_POINT) - 1).clip(min=0)
    track = Track(
        PERIOD_S,
        _EDGES_MM,
        mu=mu,
        expected_mu=mu,
        expected=actual + _axes(contents, _Part.POSITION_ERROR),
        actual=actual,
        withheld=withheld,
        held=held,
        interrupted=np.isin(state, (_State.INTERRUPTED, _State.READY_TO_RESUME)),
        control_point=control_point,
        x_jaws=False,
        jitter_mm=_JITTER_MM,
    )
    starts = _beam_starts(track, contents, meter, bool(state[-1] == _State.ENDED_ON_FAULT))
    return Delivery(beams_of(track, starts), PERIOD_S, from_log=True)


def _refuse_unity(contents: _Contents) -> None:
    """Refuse the log of an MR-linac. It has 80 pairs too, but no leaf guides, and items of its own."""
    items = {item for item, _ in contents.columns}
    has_guides = not items.isdisjoint((_Item.Y1_LEAF_GUIDE, _Item.Y2_LEAF_GUIDE))
    if not has_guides and max(items) >= _Item.FIRST_OF_UNITY:
        raise InputError(
            "this is the log of an Elekta Unity, whose leaves are 7.15 mm wide; only logs of an "
            "Agility head can be read"
        )


def _pauses(contents: _Contents, mu: Floats, wanted: Bools) -> tuple[Bools, Bools]:
    """Return where the beam is off although the state says "radiation on": held, and idle.

    In a hold, the machine counts the pulses that it withholds. The beam is idle where the plan
    has the axes move with no dose: the meter stands still and the dose rate falls to zero.
    """
    held, idle = np.zeros((2, len(mu)), bool)
    counting = np.zeros(len(mu), bool)
    if contents.has(_Item.PULSE_PAUSES):
        pauses = contents.column(_Item.PULSE_PAUSES)
        counting[1:] = np.diff(pauses) > 0
    no_rate = np.zeros(len(mu), bool)
    if contents.has(_Item.DOSE_RATE):
        no_rate = contents.column(_Item.DOSE_RATE) == 0
    for start, stop in runs(wanted & (np.diff(mu, prepend=0) == 0)):
        if counting[start:stop].any():
            held[start:stop] = True
        elif stop - start >= _LEAST_PAUSE_SAMPLES and no_rate[start:stop].any():
            idle[start:stop] = True
    return held, idle


def _axes(contents: _Contents, part: _Part) -> Floats:
    """Return positions or their errors, laid out as `Beam.all_axes` returns them."""
    layout = layout_of(_EDGES_MM)
    # An axis at a time is written, so the samples of one lie side by side until the end.
    tenths = np.zeros((layout.count, len(contents.column(_Item.STATE))))
    for first_item, bank in (
        (_Item.FIRST_Y2_LEAF, layout.left_bank(0)),
        (_Item.FIRST_Y1_LEAF, layout.right_bank(0)),
    ):
        # Elekta numbers the leaves from the other end.
        tenths[bank] = [contents.column(first_item + k, part) for k in reversed(range(_PAIRS))]
    if part == _Part.POSITION:
        tenths[layout.jaws_along] = [[-10 * MAX_POSITION_MM], [10 * MAX_POSITION_MM]]
    tenths[layout.column(Axis.LOWER_JAW)] = -contents.column(_Item.X2_DIAPHRAGM, part)
    tenths[layout.column(Axis.UPPER_JAW)] = contents.column(_Item.X1_DIAPHRAGM, part)
    tenths[layout.gantry] = contents.column(_Item.GANTRY, part)
    tenths[layout.column(Axis.COLLIMATOR)] = contents.column(_Item.COLLIMATOR, part)
    if contents.has(_Item.COUCH, part):
        tenths[layout.column(Axis.COUCH)] = contents.column(_Item.COUCH, part)
    return np.divide(tenths.T, 10, order="C")


def _beam_starts(track: Track, contents: _Contents, meter: Floats, fault: bool) -> list[BeamStart]:
    """Return each beam's first sample and record. The meter restarts with every segment."""
    angles = track.actual[:, [track.layout.column(axis) for axis in ANGLE_SOURCES]]
    restarts = np.flatnonzero(meter[1:] < meter[:-1] / 2) + 1
    firsts = [0]
    for restart in restarts:
        resumed = int(np.searchsorted(track.mu, track.mu[restart], "right"))
        between_doses = track.mu[firsts[-1]] < track.mu[restart - 1] and resumed < len(meter)
        if meter[restart] == 0 and between_doses:
            turn_deg = apart_deg(angles[resumed], angles[restart - 1])
            if turn_deg.max() > _NEW_BEAM_DEG:
                firsts.append(int(restart))

    record = LogRecord(
        LogFormat.TRF,
        # The meter may drop a count at the end of each segment.
        mu_resolution=_UNIT * (len(restarts) + 1),
        has_couch=contents.has(_Item.COUCH, _Part.POSITION),
        logged_at=contents.logged_at,
        serial=contents.serial,
    )
    # The header has one total for the log, so whatever is missing is missing from its last beam.
    left_mu = contents.ordered_mu - float(track.mu[firsts[-1]])
    last = replace(record, ordered_mu=left_mu if left_mu > 0 else None, fault=fault)
    records = [record] * (len(firsts) - 1) + [last]
    return [
        BeamStart(first, each, first_point=np.inf if first else 0)
        for first, each in zip(firsts, records, strict=True)
    ]


def _contents(data: bytes) -> _Contents:
    try:
        at, texts = 0, []
        for _ in range(4):
            texts.append(data[at + 1 : at + 1 + data[at]])
            at += 1 + data[at]
        ordered_tenths, version, count = struct.unpack_from("<dii", data, at)
        at += struct.calcsize("<dii")
        codes = struct.unpack_from(f"<{2 * count}h", data, at)
    except (IndexError, struct.error):
        raise InputError("the TRF header is cut short or damaged") from None
    if version not in _ROW_LAYOUTS or not count:
        raise InputError(
            f"this is TRF version {version}, and only {min(_ROW_LAYOUTS)} to {max(_ROW_LAYOUTS)} "
            "are known"
        )
    if not 0 <= ordered_tenths < np.inf:
        raise InputError("the TRF header is cut short or damaged")
    kind, stamp_bytes = _ROW_LAYOUTS[version]
    body = memoryview(data)[at + 4 * count :]
    samples, spare_bytes = divmod(len(body), stamp_bytes + count * np.dtype(kind).itemsize)
    if spare_bytes or not samples:
        raise InputError(f"the log is cut short, in sample {samples + 1}. Copy it again")
    rows = np.frombuffer(body, kind).reshape(samples, -1)[:, -count:]
    keys = zip(codes[::2], codes[1::2], strict=True)
    utc, zone, _field_name, serial = texts
    return _Contents(
        _local_time(utc, zone),
        int(serial) if serial.isdigit() else None,
        ordered_tenths / 10,
        dict(zip(keys, np.ascontiguousarray(rows.T), strict=True)),
    )


def _local_time(utc: bytes, zone: bytes) -> datetime | None:
    """Return the time that "19/05/13 00:14:58 Z" and "+10:00" spell, or None if they spell none."""
    try:
        time = datetime.strptime(utc.decode().replace("-", "/"), "%y/%m/%d %H:%M:%S Z")
        offset = datetime.strptime(zone.decode(), "%z").utcoffset()
    except ValueError:
        return None
    return time + (offset or timedelta())
