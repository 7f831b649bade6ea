"""Builders of small machine logs, written from the formats' descriptions and not with mlcsim's code.

Positions are given in DICOM's axes and millimetres, as `[sample]` or `[sample, pair]` or constants.
"""

import binascii
import struct

import numpy as np

import mlcsim

MILLENNIUM_EDGES = np.r_[-200:-100:10, -100:100:5, 100:201:10].astype(float)
ABSENT = np.finfo(np.float32).max


def _grid(values, samples, pairs):
    values = np.asarray(values, float)
    return np.broadcast_to(values[:, None] if values.ndim == 1 else values, (samples, pairs))


def sweep(samples=101):
    """Return the MU, left and right tips of a 20 mm window that crosses 40 mm in 20 MU."""
    share = np.linspace(0, 1, samples)
    return {"mu": 20 * share, "left": 40 * share - 30, "right": 40 * share - 10}


def sweep_plan(mu=20.0, shift_mm=0.0, **fields):
    """Return the plan of `sweep`."""
    left, right = (np.tile(np.c_[tips] + shift_mm, 60) for tips in ([-30, 10], [-10, 30]))
    return plan_of([0, mu], left, right, **fields)


def plan_of(mu, left, right, **fields):
    points = len(mu)
    layer = mlcsim.Layer(MILLENNIUM_EDGES, _grid(left, points, 60), _grid(right, points, 60))
    jaws = {"x_jaws_mm": [[-40, 40]] * points, "y_jaws_mm": [[-50, 50]] * points}
    return mlcsim.Plan((mlcsim.Beam(mu, (layer,), **jaws | fields),))


def trajectory_log(
    path, mu, left, right, *, gantry=0, collimator=0, couch=0, jaws=(-40, 40, -50, 50), servo=0,
    point=None, sub_beams=None, errors=None, model=2, version="3.0", scale=1, truncated=0, clock_s=None,
):  # fmt: skip
    """Write a trajectory log. `errors` maps an axis to its actual less expected position.

    `sub_beams` are (control point, MU). The jaws are X1, X2, Y1, Y2, or None if there are none.
    """
    samples, pairs, errors = len(mu), {0: 40, 6: 57}.get(model, 60), errors or {}
    low_side = 1 if scale == 2 else -1

    def axis(name, values, convert=lambda value: value, width=1):
        expected = _grid(values, samples, width)
        actual = expected + _grid(errors.get(name, 0), samples, width)
        return np.stack([convert(expected), convert(actual)], axis=2)

    def angle(value):
        return value % 360 if scale == 2 else (180 - value) % 360

    def low(value):
        return low_side * value / 10

    def high(value):
        return value / 10

    axes = {0: axis("collimator", collimator, angle), 1: axis("gantry", gantry, angle)}
    for k, (code, name) in enumerate([(4, "x1"), (5, "x2"), (2, "y1"), (3, "y2")]):
        axes[code] = axis(name, jaws[k], high if k % 2 else low) if jaws else axis(name, ABSENT)
    axes[9], axes[40], axes[41] = axis("couch", couch, angle), axis("mu", mu), axis("", servo)
    axes[6], axes[10] = axis("couch_height", 1000, high), axis("couch_pitch", 0)
    axes[42] = axis("", np.asarray(mu) / (mu[-1] or 1) if point is None else point)
    if clock_s is not None:
        axes[43] = axis("", clock_s) * [1, 0]
    banks = [axis("right", right, high, pairs), axis("left", left, low, pairs)]
    axes[50] = np.concatenate([np.zeros((samples, 2, 2)), *banks], axis=1)

    sub_beams = [(0, mu[-1])] if sub_beams is None else sub_beams
    numbers = [1024, 20, len(axes), *axes, *(values.shape[1] for values in axes.values())]
    numbers += [scale, len(sub_beams), truncated, samples, model]
    content = b"VOSTL".ljust(16, b"\0") + version.encode().ljust(16, b"\0")
    content += struct.pack(f"<{len(numbers)}i", *numbers) + b"Patient ID:\tQuixote\r\n"
    content = content.ljust(1024, b"\0")
    for k, (first_point, beam_mu) in enumerate(sub_beams):
        entry = struct.pack("<iffi", first_point, beam_mu, 60, k) + b"Quixote"
        content += entry.ljust(560 if float(version) >= 3 else 80, b"\0")
    content += np.concatenate(list(axes.values()), axis=1).astype("<f4").tobytes()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content + struct.pack("<H", binascii.crc_hqx(content, 0xFFFF)))
    return path


def dynalog(
    path, mu, left, right, *, total_mu=None, gantry=0, collimator=0, hold=0, beam_on=1, segment=0,
    segment_end=1.0, arc=False, right_error=0,
):  # fmt: skip
    """Write a DynaLog pair, given the A file. In an `arc` the gantry stands for the dose index."""
    samples = len(mu)
    gantry_tenths = np.round(10 * (180 - np.asarray(gantry))) % 3600
    index = gantry_tenths if arc else 25000 * np.asarray(mu) / (total_mu or mu[-1])
    first = [index, segment, hold, beam_on, 0, 25000 * np.asarray(segment_end), gantry_tenths]
    first += [10 * (180 - collimator) % 3600, 50, 50, 40, 40, 0, 0]
    for bank, outwards, error in (("A", right, right_error), ("B", -np.asarray(left), 0)):
        leaves = np.zeros((samples, 60, 4))
        leaves[..., 0] = 51 * _grid(outwards, samples, 60)
        leaves[..., 1] = leaves[..., 0] + 51 * _grid(error, samples, 60)
        table = np.hstack([*(_grid(c, samples, 1) for c in first), leaves.reshape(samples, -1)])
        rows = [",".join(map(str, row)) for row in table.round().astype(int).tolist()]
        lines = ["B", "Quixotè,Don,1605", "1.2.3,1", "   102", "60", " 1", *rows, ""]
        path.with_name(bank + path.name[1:]).write_bytes("\r\n".join(lines).encode("cp1252"))
    return path


def trf(
    path, mu, left, right, *, state=42, last_state=46, ordered_mu=None, gantry=0, collimator=0,
    couch=0, diaphragms=(-50, 50), pauses=0, rate=600, errors=None, version=1, more_items=(),
):  # fmt: skip
    """Write an Elekta TRF. `mu` is the meter of each step, and two last samples end the delivery."""
    samples, errors = len(mu), errors or {}
    columns = {(2543, 111): state, (2238, 111): 10 * np.asarray(mu), (2200, 111): pauses}
    columns[2542, 111] = rate
    columns |= {(item, 129): 0 for item in more_items}

    def put(item, expected, error, sign=1):
        columns[item, 129], columns[item, 220] = 10 * sign * (expected + error), -10 * sign * error

    for item, name, value in ((2224, "gantry", gantry), (2225, "collimator", collimator)):
        put(item, (np.asarray(value) + 180) % 360 - 180, np.asarray(errors.get(name, 0)))
    put(2226, couch, 0)
    put(2061, diaphragms[0], np.asarray(errors.get("y1", 0)), sign=-1)
    put(2060, diaphragms[1], 0)
    for first_item, name, tips in ((2380, "left", left), (2460, "right", right)):
        tips, error = _grid(tips, samples, 80), _grid(errors.get(name, 0), samples, 80)
        for k in range(80):
            put(first_item + k, tips[:, 79 - k], error[:, 79 - k])
    table = np.hstack([_grid(values, samples, 1) for values in columns.values()]).round()
    table = np.vstack([table, table[[-1, -1]]])
    table[-2:, 0] = last_state
    kind = "<i4" if version == 4 else "<i2"
    stamp = b"" if version == 1 else bytes(8)
    texts = [b"24/01/31 22:30:00 Z", b"+10:00", b"1-1/Quixote", b"2619"]
    ordered_mu = mu[-1] if ordered_mu is None else ordered_mu
    content = b"".join(bytes([len(text)]) + text for text in texts)
    content += struct.pack("<dii", round(10 * ordered_mu), version, len(columns))
    content += np.array(list(columns), "<i2").tobytes()
    path.write_bytes(
        content + b"".join(stamp + row.astype(int).astype(kind).tobytes() for row in table)
    )
    return path


def one_leaf(error_mm, samples=101, pairs=60, pair=30, when=slice(None)):
    """Return errors as `[sample, pair]` that are zero but for one leaf."""
    errors = np.zeros((samples, pairs))
    errors[when, pair - 1] = error_mm
    return errors
