"""Varian DynaLog: a pair of text files, one for each bank, sampled every 50 ms.

Six header lines are followed by a row of whole numbers for each sample. `_Column` names the first
14, and each leaf then has four, of which the first two are its expected and actual position.
"""

import hashlib
import re
from enum import IntEnum

import numpy as np

from mlc_io.files import decode
from mlc_io.logs.beams import BeamStart, beams_of
from mlc_io.logs.meter import between_counts
from mlc_io.logs.stored import StoredFile
from mlc_io.logs.track import (
    MILLENNIUM_120,
    BeamNeverOnError,
    Track,
    from_varian_scale,
    layout_of,
    leaf_edges,
)
from mlc_model.arrays import Bools, Floats
from mlc_model.axes import Axis, AxisLayout
from mlc_model.compiled import kernel
from mlc_model.delivery import Delivery
from mlc_model.errors import InputError, located
from mlc_model.log_record import LogFormat, LogRecord

PERIOD_S = 0.05
NO_ABSOLUTE_MU = "a DynaLog has no absolute MU, so fluence is in percent of the beam"
NO_DOSE_INDEX = "an arc's DynaLog has no dose index either; equal MU for each degree is assumed"
LEAVES_ASSUMED = (
    "the leaves are taken as a Millennium 120's, unless a plan or machine says otherwise"
)
_SAME_BANKS = (
    "the A and B files hold the very same samples; if one is a copy of the other, a bank was not "
    "checked"
)
_PAIRED_BY_CONTENT = (
    "this DynaLog's two files were renamed; they were paired by their samples, and their banks "
    "taken from the A and the B in their names"
)

_START = re.compile(rb"(\xef\xbb\xbf)?[AB]\r?\n([^\n]*\n){5}\d+(,-?\d+){20}")
_MM_PER_UNIT = 0.01 * 100 / 51
"""Positions are hundredths of a millimetre at the leaves, 51 cm from a source 100 cm from the axis."""

_FULL_DOSE = 25_000
_HEADER_LINES = 6
_LEAF_COUNT_LINE = 4
_VALUES_PER_LEAF = 4
_NEWLINE, _SPACE, _COMMA, _MINUS, _ZERO = b"\n ,-0"
_BYTE_ORDER_MARKS = (b"\xff\xfe", b"\xfe\xff")
_LEAVES = {60: MILLENNIUM_120, 40: ((40, 10.0),), 26: ((26, 10.0),)}


class _Column(IntEnum):
    """Angles are in tenths of a degree on Varian's scale, and jaws in mm from the midline."""

    DOSE_INDEX = 0
    SEGMENT = 1
    HOLD = 2
    BEAM_ON = 3
    SEGMENT_START_INDEX = 4
    SEGMENT_END_INDEX = 5
    GANTRY = 6
    COLLIMATOR = 7
    Y1 = 8
    Y2 = 9
    X1 = 10
    X2 = 11
    CARRIAGE_EXPECTED = 12
    CARRIAGE_ACTUAL = 13
    FIRST_LEAF_EXPECTED = 14
    FIRST_LEAF_ACTUAL = 15


def delivery_from_dynalog(file_a: StoredFile, file_b: StoredFile, by_content: bool) -> Delivery:
    """Return the delivery in the files of banks A and B. The patient's line is never read."""
    bank_a, bank_b = _tables(file_a, file_b)
    beam_on = bank_a[:, _Column.BEAM_ON] != 0
    withheld = bank_a[:, _Column.HOLD] != 0
    dose_index = bank_a[:, _Column.DOSE_INDEX]
    notes = [NO_ABSOLUTE_MU, _PAIRED_BY_CONTENT] if by_content else [NO_ABSOLUTE_MU]
    if np.array_equal(bank_a, bank_b):
        notes.append(_SAME_BANKS)
    if in_arc := _is_arc(bank_a):
        percent = _percent_turned(dose_index, beam_on, withheld)
        segment_end_percent = None
        record = LogRecord(LogFormat.DYNALOG, by_gantry_angle=True, has_couch=False)
        notes.append(NO_DOSE_INDEX)
    else:
        start_percent = 100 * float(dose_index[0]) / _FULL_DOSE
        percent = 100 * np.maximum.accumulate(dose_index) / _FULL_DOSE - start_percent
        # The index is written as a signed 16-bit number, and passes the full dose at the end.
        end_index = (bank_a[:, _Column.SEGMENT_END_INDEX] % 2**16).clip(max=_FULL_DOSE)
        segment_end_percent = 100 * end_index / _FULL_DOSE - start_percent
        withheld |= ~beam_on
        record = LogRecord(
            LogFormat.DYNALOG, 100 - start_percent, start_mu=start_percent, has_couch=False
        )
    if not beam_on.any() or percent[-1] <= 0:
        raise BeamNeverOnError

    pairs = (bank_a.shape[1] - _Column.FIRST_LEAF_EXPECTED) // _VALUES_PER_LEAF
    if pairs == 60:
        notes.append(LEAVES_ASSUMED)
    edges_mm = (leaf_edges(*_LEAVES[pairs]),)
    layout = layout_of(edges_mm)
    track = Track(
        PERIOD_S,
        edges_mm,
        mu=percent,
        expected_mu=percent,
        expected=_positions(bank_a, bank_b, layout, _Column.FIRST_LEAF_EXPECTED),
        actual=_positions(bank_a, bank_b, layout, _Column.FIRST_LEAF_ACTUAL),
        withheld=withheld,
        control_point=bank_a[:, _Column.SEGMENT].astype(np.float64),
        segment_end_mu=segment_end_percent,
        metered=not in_arc,
    )
    beams = beams_of(track, [BeamStart(0, record)])
    return Delivery(beams, PERIOD_S, from_log=True, absolute_mu=False, notes=tuple(notes))


def is_dynalog(data: bytes) -> bool:
    """Tell whether a file starts as a machine writes a DynaLog."""
    return _START.match(data[:4000]) is not None


def delivery_digest(data: bytes) -> bytes:
    """Return a digest of the columns that both files of a pair share, and that no others do."""
    shared = parse_table(data)[:, [_Column.DOSE_INDEX, _Column.GANTRY, _Column.COLLIMATOR]]
    return hashlib.sha256(shared.tobytes()).digest()


def _is_arc(table: np.ndarray) -> bool:
    """Tell whether the column of the dose index holds the gantry angle, as it does in an arc."""
    gantry = table[:, _Column.GANTRY]
    return bool(np.ptp(gantry) > 10 and np.abs(table[:, _Column.DOSE_INDEX] - gantry).mean() < 20)


def _percent_turned(gantry_tenths: np.ndarray, beam_on: Bools, withheld: Bools) -> Floats:
    """Return the share of its arc that the gantry has turned with the beam on."""
    turned = np.abs(np.unwrap(gantry_tenths, period=3600) - gantry_tenths[0])
    turned = between_counts(np.maximum.accumulate(turned).astype(np.float64), withheld)
    turned = np.cumsum(np.diff(turned, prepend=0) * beam_on)
    return 100 * turned / max(turned[-1], 1)


def _positions(
    bank_a: np.ndarray, bank_b: np.ndarray, layout: AxisLayout, first_leaf: _Column
) -> Floats:
    """Return expected or actual axes. Only leaves have both: the rest are the same in either."""
    axes = np.zeros((len(bank_a), layout.count))
    leaves = slice(first_leaf, None, _VALUES_PER_LEAF)
    np.multiply(bank_b[:, leaves], -_MM_PER_UNIT, out=axes[:, layout.left_bank(0)])
    np.multiply(bank_a[:, leaves], _MM_PER_UNIT, out=axes[:, layout.right_bank(0)])
    for axis, values in (
        (Axis.LEFT_JAW, -bank_a[:, _Column.X1]),
        (Axis.RIGHT_JAW, bank_a[:, _Column.X2]),
        (Axis.LOWER_JAW, -bank_a[:, _Column.Y1]),
        (Axis.UPPER_JAW, bank_a[:, _Column.Y2]),
        (Axis.GANTRY, from_varian_scale(bank_a[:, _Column.GANTRY] / 10)),
        (Axis.COLLIMATOR, from_varian_scale(bank_a[:, _Column.COLLIMATOR] / 10)),
    ):
        axes[:, layout.column(axis)] = values
    return axes


def _tables(file_a: StoredFile, file_b: StoredFile) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples of bank A and of bank B."""
    tables = []
    for bank, file in zip("AB", (file_a, file_b), strict=True):
        with located(f"the {bank} file"):
            tables.append(parse_table(file.read()))
    bank_a, bank_b = tables
    if bank_a.shape != bank_b.shape:
        raise InputError(
            f"the A file has {len(bank_a)} samples and the B file {len(bank_b)}; "
            "one is cut short, or they are no pair"
        )
    if not np.array_equal(bank_a[:, _Column.DOSE_INDEX], bank_b[:, _Column.DOSE_INDEX]):
        raise InputError(
            "the A and B files record different deliveries; find the two that belong together"
        )
    return bank_a, bank_b


def parse_table(data: bytes) -> np.ndarray:
    """Return a file's samples as `[sample, column]`."""
    is_wide = data.startswith(_BYTE_ORDER_MARKS) or b"\0" in data[:20]
    if is_wide or b"\n" not in data[:4000]:
        data = decode(data).encode()
    header = data[:4000].split(b"\n", _HEADER_LINES)[:-1]
    leaf_count = header[_LEAF_COUNT_LINE].strip(b", \t\r") if len(header) == _HEADER_LINES else b""
    if not leaf_count.isdigit():
        raise InputError("it has no DynaLog header; it may be cut short")
    pairs = int(leaf_count)
    if pairs not in _LEAVES:
        raise InputError(f"it has {pairs} leaves a bank, and only {sorted(_LEAVES)} are known")
    body = np.frombuffer(data, np.uint8, offset=sum(map(len, header)) + _HEADER_LINES)
    columns = _Column.FIRST_LEAF_EXPECTED + _VALUES_PER_LEAF * pairs
    most_rows = min(data.count(b"\n"), len(body) // pairs + 2)
    table = np.empty((most_rows, columns), np.int32)
    rows, bad_line = _parse(body, table)
    if bad_line:
        raise InputError(
            f"line {bad_line + _HEADER_LINES} does not have {columns} whole numbers; "
            "it is cut short or damaged"
        )
    if not rows:
        raise InputError("it has no samples; it may be cut short")
    return table[:rows]


@kernel
def _parse(text: np.ndarray, table: np.ndarray) -> tuple[int, int]:
    """Fill the table with lines of whole numbers; return its rows, and the first bad line or 0.

    `numpy.loadtxt` would do, but parsing is most of the time that a DynaLog takes, and
    `benchmarks/bench_logs.py` shows this loop to be several times as fast.
    """
    row = column = value = digits = 0
    line, sign = 1, 1
    for at in range(len(text) + 1):
        byte = text[at] if at < len(text) else _NEWLINE
        if _ZERO <= byte <= _ZERO + 9:
            value, digits = 10 * value + byte - _ZERO, digits + 1
            continue
        if digits:
            # Ten digits could overflow the table's integers.
            if column == table.shape[1] or digits > 9:
                return row, line
            table[row, column] = sign * value
            column, value, digits, sign = column + 1, 0, 0, 1
        if byte == _COMMA:
            continue
        if byte == _MINUS:
            sign = -1
        elif byte > _SPACE:
            return row, line
        elif byte == _NEWLINE:
            if 0 < column < table.shape[1]:
                return row, line
            if column:
                row += 1
            column, line = 0, line + 1
    return row, 0
