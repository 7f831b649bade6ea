"""A table with a row for each control point, or for each segment of a static beam."""

from typing import Any

import numpy as np

from mlc_io.csv_table import position_columns, rows_of, write_table
from mlc_io.files import PathLike
from mlc_model.arrays import Bools, Floats, Ints, centres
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
_ACTUAL, _WORST_LEAF = "actual_", "worst_leaf"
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
    Then come the leaf that had that error, by its maker's name too, and the actual positions: as
    the machine passed the control point, or a segment's mean over its MU. Cells that do not apply
    are empty, as are those of points that the beam never reached.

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
    # Columns that a beam adds come in its own order, but all of these come after all the others.
    names.sort(key=lambda name: name == _WORST_LEAF or name.startswith(_ACTUAL))
    write_table(path, names, (row for table in tables for row in rows_of(table, names, _DECIMALS)))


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
        **_delivered(beam.delivery, points, are_segments=beam.ns is not None),
        **position_columns(planned, planned.all_axes(points)),
    }
    if planned.layers:
        measures = aperture_measures(beam.delivery.unmounted or planned)
        table |= {name: getattr(measures, name)[points] for name in _MEASURES}
    if not absolute_mu:
        # The log held only fractions, which must not pass for MU.
        for name in ("cumulative_mu", "mu", "delivered_mu"):
            table[name.replace("mu", "percent")] = table.pop(name)
    return table


def _delivered(delivery: BeamDelivery, points: Ints, are_segments: bool) -> Columns:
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
    if are_segments:
        axes = _mean_axes(delivery.actual, time_s, start_s, end_s)
    else:
        axes = _axes_at_times(delivery.actual, time_s, start_s)
    positions = position_columns(delivery.actual, axes)
    if delivery.record is not None and not delivery.record.has_couch:
        del positions["couch_deg"]
    return {
        "delivered_mu": gained(delivery.actual.mu),
        "start_s": start_s - beam_on_s(delivery),
        "duration_s": end_s - start_s,
        "beam_on_s": seconds_of(delivery.actual.beam_on),
        "limited_by": limited_by,
        **_largest_leaf_errors(delivery, start_s, end_s),
        **{_ACTUAL + name: values for name, values in positions.items()},
    }


def _largest_leaf_errors(delivery: BeamDelivery, start_s: Floats, end_s: Floats) -> Columns:
    """Return the largest error with the beam on in each span of time, and the leaf that had it."""
    largest, names = np.full(len(start_s), np.nan), [""] * len(start_s)
    if delivery.actual.layers:
        errors = LeafErrors(delivery)
        sizes_mm, time_s = np.abs(errors.mm), delivery.time_s[errors.samples]
        first, stop = np.searchsorted(time_s, start_s), np.searchsorted(time_s, end_s, side="right")
        for row in np.flatnonzero(first < stop):
            by_leaf = sizes_mm[first[row] : stop[row]].max(axis=0)
            largest[row] = by_leaf.max()
            if largest[row].round(_DECIMALS):
                names[row] = delivery.leaf_name(int(by_leaf.argmax()))
    return {"max_leaf_error_mm": largest, _WORST_LEAF: names}


def _axes_at_times(actual: Beam, time_s: Floats, wanted_s: Floats) -> Floats:
    """Return `all_axes` at each time, or NaN for one that is NaN."""
    places = np.interp(np.nan_to_num(wanted_s), time_s, np.arange(len(time_s)))
    return np.where(np.isnan(wanted_s)[:, None], np.nan, actual.axes_at(places))


def _mean_axes(actual: Beam, time_s: Floats, start_s: Floats, end_s: Floats) -> Floats:
    """Return the mean of `all_axes` over the MU given in each span of time, or NaN if none were."""
    on = np.flatnonzero(actual.beam_on)
    step_mu, step_s, step_axes = (
        np.diff(actual.mu)[on],
        centres(time_s)[on],
        actual.axes_at(on + 0.5),
    )
    means = np.full((len(start_s), actual.layout.count), np.nan)
    first, stop = np.searchsorted(step_s, start_s), np.searchsorted(step_s, end_s)
    for row in np.flatnonzero(first < stop):
        steps = slice(first[row], stop[row])
        means[row] = np.average(step_axes[steps], axis=0, weights=step_mu[steps])
    return means
