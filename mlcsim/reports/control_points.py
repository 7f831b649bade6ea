"""A table with a row for each control point, or for each segment of a static beam."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mlc_io.csv_table import write_table
from mlc_io.files import PathLike
from mlc_model.arrays import Bools, Floats, Ints
from mlc_model.axes import Axis
from mlc_model.delivery import Activity, BeamDelivery
from mlc_model.errors import InputError
from mlc_model.plan import Beam
from mlcsim.reports.moments import beam_on_s, control_point_times
from verifier.metrics.complexity import aperture_measures
from verifier.metrics.delivery import LeafErrors
from verifier.metrics.plan import segments
from verifier.report import BeamReport, Report

Columns = dict[str, Any]
"""A value for each row, by the column's name."""

_DECIMALS = 6
_MEASURES = ("area_mm2", "mean_gap_mm", "lsv", "aav", "edge_metric_per_mm", "sas_5mm", "sas_10mm")
_LEADING_COLUMNS = (
    *("beam", "beam_name", "segment", "control_point", "cumulative_mu", "mu", "delivered_mu"),
    *("start_s", "duration_s", "beam_on_s", "limited_by", "max_leaf_error_mm", *_MEASURES),
    *("gantry_deg", "collimator_deg", "couch_deg"),
    *("x1_jaw_mm", "x2_jaw_mm", "y1_jaw_mm", "y2_jaw_mm"),
)


def write_control_points(report: Report, path: PathLike) -> None:
    """Write a CSV row for each control point of a dynamic beam, and each segment of a static one.

    A row holds the planned MU and positions, the aperture's complexity, and what the machine did
    from there to the next row: its time, its MU, what set the pace and the largest leaf error.
    Cells that do not apply are empty, as are the times of points that the beam never reached.

    Args:
        report: The result of `verify`.
        path: The file to write. It is written whole or not at all.

    Raises:
        InputError: If `report` is not a Report, or the file cannot be written.
    """
    if not isinstance(report, Report):
        raise InputError("write_control_points takes a Report: call verify(delivery) first")
    tables = [_beam_table(beam, report.absolute_mu) for beam in report.beams]
    names = list(dict.fromkeys([*_LEADING_COLUMNS, *(name for table in tables for name in table)]))
    write_table(path, names, (row for table in tables for row in _rows(table, names)))


def _rows(table: Columns, names: list[str]) -> Iterator[tuple[Any, ...]]:
    count = len(table["control_point"])
    columns = []
    for name in names:
        values = table.get(name, [None] * count)
        if isinstance(values, np.ndarray):
            values = values.round(_DECIMALS).tolist()
        columns.append(values)
    return zip(*columns, strict=True)


def _beam_table(beam: BeamReport, absolute_mu: bool) -> Columns:
    planned = beam.delivery.planned
    table: Columns = {}
    if beam.ns is None:
        points = np.arange(len(planned.mu))
    else:
        points = segments(planned).first_point
        table["segment"] = np.arange(1, len(points) + 1)
    table |= {
        "beam": [beam.number] * len(points),
        "beam_name": [beam.name] * len(points),
        "control_point": points,
        "cumulative_mu": planned.mu[points],
        "mu": np.diff(planned.mu[points], append=planned.total_mu),
        **_delivered(beam.delivery, points),
        **_positions(planned, points),
    }
    if planned.layers:
        measures = aperture_measures(planned)
        table |= {name: getattr(measures, name)[points] for name in _MEASURES}
    if not absolute_mu:
        # The log held only fractions, which must not pass for MU.
        for name in ("cumulative_mu", "mu", "delivered_mu"):
            table[name.replace("mu", "percent")] = table.pop(name)
    return table


def _delivered(delivery: BeamDelivery, points: Ints) -> Columns:
    """Return what the machine did from each of those control points to the next."""
    time_s = delivery.time_s
    start_s = control_point_times(delivery)[points]
    end_of_beam_s = time_s[-1 if delivery.interlock else delivery.timed_steps.stop]
    # `fmin` lets the last row that was reached, whose successor is NaN, end with the beam.
    end_s = np.maximum(start_s, np.fmin(np.append(start_s[1:], np.nan), end_of_beam_s))

    def gained(running_total: Floats) -> Floats:
        return np.interp(end_s, time_s, running_total) - np.interp(start_s, time_s, running_total)

    def seconds_of(steps: Bools) -> Floats:
        return gained(np.insert(np.cumsum(np.diff(time_s) * steps), 0, 0))

    seconds = np.array([seconds_of(delivery.activity == activity) for activity in Activity])
    limited_by = [
        Activity(spent.argmax()).name.lower() if spent.max() > 0 else None for spent in seconds.T
    ]
    return {
        "delivered_mu": gained(delivery.actual.mu),
        "start_s": start_s - beam_on_s(delivery),
        "duration_s": end_s - start_s,
        "beam_on_s": seconds_of(delivery.actual.beam_on),
        "limited_by": limited_by,
        "max_leaf_error_mm": _largest_leaf_errors(delivery, start_s, end_s),
    }


def _largest_leaf_errors(delivery: BeamDelivery, start_s: Floats, end_s: Floats) -> Floats:
    """Return the largest error with the beam on in each span of time; NaN if it has no sample."""
    largest = np.full(len(start_s), np.nan)
    if not delivery.actual.layers:
        return largest
    errors = LeafErrors(delivery)
    by_sample, time_s = np.abs(errors.mm).max(axis=1), delivery.time_s[errors.samples]
    first, stop = np.searchsorted(time_s, start_s), np.searchsorted(time_s, end_s, side="right")
    for row in np.flatnonzero(first < stop):
        largest[row] = by_sample[first[row] : stop[row]].max()
    return largest


def _positions(beam: Beam, points: Ints) -> Columns:
    columns: Columns = {}
    for axis in (Axis.GANTRY, Axis.COLLIMATOR, Axis.COUCH):
        columns[f"{axis.name.lower()}_deg"] = beam.angle_deg(axis)[points].round(_DECIMALS) % 360
    for name, jaws in (("x", beam.x_jaws_mm), ("y", beam.y_jaws_mm)):
        if jaws is not None:
            columns[f"{name}1_jaw_mm"], columns[f"{name}2_jaw_mm"] = jaws[points].T
    for number, layer in enumerate(beam.layers, 1):
        prefix = f"layer{number}_" if number > 1 else ""
        for bank, tips in (("left", layer.left_mm), ("right", layer.right_mm)):
            for pair in range(layer.pairs):
                columns[f"{prefix}{bank}_{pair + 1}_mm"] = tips[points, pair]
    return columns
