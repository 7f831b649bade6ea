"""What a trajectory log's format leaves open, and its plan settles.

No description at hand says which layer a Halcyon's log lists first, or which way the couch angle
runs in a log in the scale "modified IEC 61217". Each is read both ways, and the one that fits is
taken and told.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlc_io.logs.trajectory_log import couch_is_in_doubt
from mlc_model.angles import apart_deg, wrapped_deg
from mlc_model.arrays import Ints
from mlc_model.axes import Axis
from mlc_model.delivery import BeamDelivery
from mlc_model.plan import Beam, Layer
from verifier.logs.beam_fit import BeamFit, fit

_CLEARLY_BETTER_MM = 0.05


class LogReading(NamedTuple):
    """A logged beam as it is read for one planned beam, how it fits, and what was settled."""

    delivery: BeamDelivery
    fit: BeamFit
    notes: tuple[str, ...] = ()


def reading_for(logged: BeamDelivery, beam: Beam) -> LogReading:
    """Return the reading of a logged beam, in the plan's MU, that fits a planned one best."""
    pairs = logged.actual.layout.pairs
    if len(pairs) == 2 and sorted(pairs) == sorted(beam.layout.pairs):
        reading = _with_layers_settled(logged, beam)
    else:
        reading = LogReading(logged, fit(logged, beam))
    return _with_couch_settled(reading, beam) if couch_is_in_doubt(logged) else reading


def _with_layers_settled(logged: BeamDelivery, beam: Beam) -> LogReading:
    first, second = logged.actual.layout.pairs
    as_read, other = (
        _relayered(logged, listed, beam.layout.pairs)
        for listed in ((first, second), (second, first))
    )
    as_read_fit, other_fit = fit(as_read, beam), fit(other, beam)
    gain_mm = as_read_fit.distance_mm - other_fit.distance_mm
    told = "each bank of the log is read as {} leaves of one layer and then {} of the other, {}"
    if gain_mm > _CLEARLY_BETTER_MM:
        return LogReading(other, other_fit, (told.format(second, first, "as the plan shows"),))
    why = (
        "as the plan shows" if gain_mm < -_CLEARLY_BETTER_MM else "though the plan fits either way"
    )
    return LogReading(as_read, as_read_fit, (told.format(first, second, why),))


def _relayered(
    logged: BeamDelivery, listed: tuple[int, int], wanted: tuple[int, ...]
) -> BeamDelivery:
    """Return a beam whose log lists layers of so many pairs, with its layers in the wanted order."""
    layout = logged.actual.layout
    if layout.pairs == listed == wanted:
        return logged
    # Each bank's columns in the order of the file, cut up anew.
    lefts = np.split(np.r_[layout.left_bank(0), layout.left_bank(1)], listed[:1])
    rights = np.split(np.r_[layout.right_bank(0), layout.right_bank(1)], listed[:1])
    banks: list[tuple[Ints, Ints]] = [
        (lefts[listed.index(pairs)], rights[listed.index(pairs)]) for pairs in wanted
    ]
    edges_mm = {layer.pairs: layer.edges_mm for layer in logged.actual.layers}

    def relayered(motion: Beam) -> Beam:
        axes = motion.axes()
        layers = (
            Layer(edges_mm[len(left)], axes[:, left], axes[:, right]) for left, right in banks
        )
        return replace(motion, layers=tuple(layers))

    new_column = np.argsort(np.concatenate([bank for layer in banks for bank in layer]))
    leaf = np.where(logged.limiting_leaf < 0, -1, new_column[logged.limiting_leaf])
    return replace(_each_motion(logged, relayered), limiting_leaf=leaf)


def _with_couch_settled(reading: LogReading, beam: Beam) -> LogReading:
    logged = reading.delivery
    at_mu = reading.fit.start_mu + logged.actual.mu
    planned_deg = np.interp(at_mu, beam.mu, beam.angle_deg(Axis.COUCH))
    logged_deg = logged.actual.angle_deg(Axis.COUCH)
    way = "as it stands"
    if apart_deg(-logged_deg, planned_deg).mean() < apart_deg(logged_deg, planned_deg).mean():
        logged, way = _each_motion(logged, _couch_mirrored), "as 360 less the logged angle"
    note = (
        f"this log's scale leaves open which way the couch angle runs; it is read {way}, which is "
        "nearer to the plan, so a couch that was turned to the wrong side would not show"
    )
    return LogReading(logged, reading.fit, (*reading.notes, note))


def _couch_mirrored(motion: Beam) -> Beam:
    path_deg = None if motion.couch_path_deg is None else 360 - motion.couch_path_deg
    return replace(motion, couch_deg=wrapped_deg(-motion.couch_deg), couch_path_deg=path_deg)


def _each_motion(logged: BeamDelivery, change: Callable[[Beam], Beam]) -> BeamDelivery:
    return replace(
        logged,
        planned=change(logged.planned),
        expected=change(logged.expected),
        actual=change(logged.actual),
    )
