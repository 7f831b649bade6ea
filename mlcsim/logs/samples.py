"""A table with a row for each sample of a delivery."""

from typing import Any

import numpy as np

from mlc_io.csv_table import position_columns, rows_of, write_table
from mlc_io.files import PathLike
from mlc_model.arrays import Floats
from mlc_model.delivery import Activity, BeamDelivery, Delivery
from mlc_model.errors import InputError
from mlc_model.log_record import LogRecord
from mlc_model.plan import Beam

_DECIMALS = 4
_SHORTEST_STEP_S = 1e-9


def write_samples(delivery: Delivery, path: PathLike) -> None:
    """Write a CSV row for each sample of a log, with every axis's actual and expected position.

    `beam_on`, `activity`, `dose_rate_mu_min` and the speeds, such as `gantry_speed_deg_s` and
    `left_28_speed_mm_s`, describe the step that ends at the sample; they are not smoothed. MU start
    from 0 in each beam, and a log with no absolute MU has `percent` in place of `mu`. Positions are
    in mm and degrees. A cell is empty where a beam has no such axis.

    Args:
        delivery: The result of `read_log`, `match_log` or `simulate`.
        path: The file to write. It is written whole or not at all.

    Raises:
        InputError: `delivery` is not a Delivery, or the file cannot be written.
    """
    if not isinstance(delivery, Delivery):
        raise InputError("write_samples takes a Delivery: call read_log or simulate first")
    unit = "mu" if delivery.absolute_mu else "percent"
    tables = [_columns(beam, unit) for beam in delivery.beams]
    names = list(dict.fromkeys(name for table in tables for name in table))
    for table, beam in zip(tables, delivery.beams, strict=True):
        table |= _rates(beam, unit)
    names = list(dict.fromkeys([*names, *(name for table in tables for name in table)]))
    rows = (row for table in tables for row in rows_of(table, names, _DECIMALS))
    write_table(path, names, rows)


def _columns(beam: BeamDelivery, unit: str) -> dict[str, Any]:
    samples, record = len(beam.time_s), beam.record
    points = record.control_point if record else None
    columns = {
        "beam": [beam.planned.number] * samples,
        "time_s": beam.time_s,
        "control_point": [None] * samples if points is None else points,
        "beam_on": [0, *map(int, beam.actual.beam_on)],
        "activity": [None, *(Activity(code).name.lower() for code in beam.activity)],
        unit: beam.actual.mu,
        f"expected_{unit}": beam.expected.mu,
    }
    expected = _positions(beam.expected, record)
    for name, values in _positions(beam.actual, record).items():
        columns[name], columns[f"expected_{name}"] = values, expected[name]
    return columns


def _rates(beam: BeamDelivery, unit: str) -> dict[str, Floats]:
    """Return the dose rate and the speed of every axis; NaN where no step of any length ends."""
    step_s = np.diff(beam.time_s, prepend=np.nan)
    per_s = 1 / np.where(step_s > _SHORTEST_STEP_S, step_s, np.nan)
    rates = {f"dose_rate_{unit}_min": 60 * np.diff(beam.actual.mu, prepend=0) * per_s}
    for name, values in _positions(beam.actual, beam.record).items():
        axis, _, length = name.rpartition("_")
        rates[f"{axis}_speed_{length}_s"] = np.diff(values, prepend=0) * per_s
    return rates


def _positions(beam: Beam, record: LogRecord | None) -> dict[str, Floats]:
    """Return the positions of the axes that were recorded, with angles counted on past 360."""
    columns = position_columns(beam, beam.all_axes())
    if record and not record.has_couch:
        del columns["couch_deg"]
    return columns
