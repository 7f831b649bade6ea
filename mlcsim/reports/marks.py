"""The marks on a beam's time line: holds, gating, faults, violations and the worst leaf error."""

import re
from typing import Literal, NamedTuple

import numpy as np

from mlc_model.arrays import Floats
from mlc_model.delivery import Episode, Violation
from mlc_model.plan import Beam, Leaf
from mlcsim.reports.moments import beam_on_s, control_point_times
from verifier.metrics.delivery import LeafErrors
from verifier.report import BeamReport

_NOTICEABLE_MM = 0.05
_LEAF_NAME = re.compile(r"\b(left|right) leaf (\d+)")
_LAYER_NAME = re.compile(r"\blayer (\d)")


class Mark(NamedTuple):
    """Something to go to in the replay. Times count from the first beam-on.

    A "hold" waits for a leaf, and a "pause" has any other reason but the gate. `leaf` is a column
    of `Beam.axes`: the leaf concerned or, where that is a whole pair, its left one.
    """

    kind: Literal["violation", "fault", "hold", "gate", "pause", "error"]
    text: str
    start_s: float
    end_s: float
    leaf: int | None


def beam_marks(beam: BeamReport, errors: LeafErrors) -> list[Mark]:
    """Return a mark for each of a beam's violations, in their order, and then the others by time."""
    delivery = beam.delivery
    times = control_point_times(delivery)
    violations = [_violation_mark(violation, beam, times) for violation in beam.violations]
    # An interlock is among the violations already.
    others = [_episode_mark(e, delivery.actual) for e in delivery.timeline if e.kind != "interlock"]
    if errors.max_mm >= _NOTICEABLE_MM:
        sample, leaf = np.unravel_index(np.abs(errors.mm).argmax(), errors.mm.shape)
        time_s = float(delivery.time_s[errors.samples[sample]])
        name = delivery.leaf_name(int(leaf))
        text = f"Largest error with the beam on: {name}, {errors.mm[sample, leaf]:+.2f} mm"
        others.append(Mark("error", text, time_s, time_s, int(leaf)))
    zero_s = beam_on_s(delivery)
    return [
        mark._replace(start_s=mark.start_s - zero_s, end_s=mark.end_s - zero_s)
        for mark in (*violations, *sorted(others, key=lambda mark: mark.start_s))
    ]


def _violation_mark(violation: Violation, beam: BeamReport, point_times: Floats) -> Mark:
    delivery, text = beam.delivery, f"Violation ({violation.rule}): {violation.message}"
    if violation == delivery.interlock:
        time_s = delivery.time_s[-1]
    elif violation.control_point is None:
        time_s = beam_on_s(delivery)
    else:
        time_s = point_times[violation.control_point]
    if np.isnan(time_s):
        time_s = delivery.time_s[-1]
        text += f". The beam ended here, before control point {violation.control_point}"

    leaf = _named_leaf(violation.message, delivery.actual)
    if leaf is None and violation.leaf is not None:
        leaf = _column(Leaf(violation.leaf, "left", _layer(violation.message)), delivery.actual)
    return Mark("violation", text, float(time_s), float(time_s), leaf)


def _episode_mark(episode: Episode, beam: Beam) -> Mark:
    span = episode.start_s, episode.end_s
    leaf = _named_leaf(episode.reason, beam)
    if episode.kind == "fault":
        return Mark("fault", f"Fault: {episode.reason.replace('_', ' ')}", *span, leaf)
    if leaf is not None:
        return Mark("hold", f"Held for {episode.reason}", *span, leaf)
    if episode.reason == "hold":
        return Mark("hold", "Held", *span, None)
    if episode.reason == "gate":
        return Mark("gate", "Gate shut", *span, None)
    return Mark("pause", f"Paused: {episode.reason}", *span, None)


def _named_leaf(text: str, beam: Beam) -> int | None:
    """Return the column of the first leaf that a text names, as `str(Leaf)` spells it."""
    name = _LEAF_NAME.search(text)
    if name is None:
        return None
    bank: Literal["left", "right"] = "left" if name[1] == "left" else "right"
    return _column(Leaf(int(name[2]), bank, _layer(text)), beam)


def _layer(text: str) -> int:
    """Return the layer that a message names. One about the first layer need not name it."""
    name = _LAYER_NAME.search(text)
    return int(name[1]) if name else 1


def _column(leaf: Leaf, beam: Beam) -> int | None:
    """Return a leaf's column, or None if the beam has no such leaf: a user's text may name any."""
    if 1 <= leaf.layer <= len(beam.layers) and 1 <= leaf.pair <= beam.layers[leaf.layer - 1].pairs:
        return beam.axis_of(leaf)
    return None
