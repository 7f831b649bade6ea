"""The rules that a machine sets for a plan, checked at its control points.

Motion between control points is linear and every position rule is convex, so a plan that keeps
them at each point keeps them throughout.
"""

from collections.abc import Iterator

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Bools, Floats, runs
from mlc_model.delivery import Violation
from mlc_model.plan import POSITION_SLACK_MM, STILL_MM, Beam, Layer


def broken_rules(beam: Beam, machine: Machine) -> list[Violation]:
    """Return one violation for each rule and leaf pair that breaks it."""
    moving = np.abs(np.diff(beam.axes(), axis=0)) > STILL_MM
    moving &= beam.beam_on[:, None]
    found = [*_leaf_geometry(beam, machine), *_modes(beam, moving, machine), *_crossed_jaws(beam)]
    for number, layer in enumerate(beam.layers, 1):
        checks = _LayerChecks(beam, layer, number, machine)
        found += [*checks.collisions(), *checks.travel(), *checks.span(), *checks.gap()]
    return [*found, *_small_segments(beam, moving, machine)]


def unusual(beam: Beam, machine: Machine) -> list[str]:
    """Return warnings about what breaks no rule but a user would want to know."""
    asked = beam.dose_rate_mu_min
    if asked and machine.beam.ceiling_mu_min(asked) < 0.9 * asked:
        return [
            f"beam {beam.number} asks for {asked:g} MU/min, and runs at the machine's "
            f"{machine.beam.ceiling_mu_min(asked):g}"
        ]
    return []


class _LayerChecks:
    def __init__(self, beam: Beam, layer: Layer, number: int, machine: Machine) -> None:
        self._beam, self._layer, self._mlc = beam, layer, machine.mlc
        self._where = f"layer {number}: " if len(beam.layers) > 1 else ""

    def collisions(self) -> Iterator[Violation]:
        left, right = self._layer.left_mm, self._layer.right_mm
        text = "the leaves of pair {pair} cross by {value:.2f} mm"
        yield from self._above("crossed_leaves", left - right, 0.0, text)
        if self._mlc.icc:
            overlap = np.maximum(left[:, :-1] - right[:, 1:], left[:, 1:] - right[:, :-1])
            text = "opposing leaves of pairs {pair} and {next} interdigitate by {value:.2f} mm"
            yield from self._above("icc", overlap, 0.0, text)

    def travel(self) -> Iterator[Violation]:
        left, right = self._layer.left_mm, self._layer.right_mm
        text = "a leaf of pair {pair} goes {value:.2f} mm past the midline; the limit is {limit:g}"
        yield from self._above("travel", np.maximum(left, -right), self._mlc.overtravel_mm, text)
        text = "a leaf of pair {pair} draws back {value:.2f} mm; the limit is {limit:g}"
        yield from self._above(
            "travel", np.maximum(-left, right), self._mlc.max_retraction_mm, text
        )

    def span(self) -> Iterator[Violation]:
        """A carriage that stands still with the beam on must reach all tips of a whole run."""
        if self._mlc.max_span_mm == np.inf:
            return
        for bank, lead in (("left", self._layer.left_mm), ("right", -self._layer.right_mm)):
            rear = lead.min(axis=1)
            if not self._mlc.carriage_moves_with_beam_on:
                for first, last in runs(self._beam.beam_on):
                    rear[first : last + 1] = rear[first : last + 1].min()
            text = bank + " leaf {pair} stands {value:.2f} mm ahead of its bank's rearmost tip; "
            text += "the limit is {limit:g}"
            yield from self._above("span", lead - rear[:, None], self._mlc.max_span_mm, text)

    def gap(self) -> Iterator[Violation]:
        """A leaf may close on or leave a still one, but the two may not travel in view too close."""
        left, right, least = self._layer.left_mm, self._layer.right_mm, self._mlc.min_gap_mm
        if not least:
            return
        moving = np.minimum(*(np.abs(np.diff(bank, axis=0)) for bank in (left, right))) > STILL_MM
        gap = np.maximum((right - left)[:-1], (right - left)[1:])
        jaws, edges = self._beam.axes()[:-1, -3:-1], self._layer.edges_mm
        moving &= (edges[1:] > jaws[:, :1]) & (edges[:-1] < jaws[:, 1:])
        narrow = moving & self._beam.beam_on[:, None] & (gap < least - POSITION_SLACK_MM)
        text = (
            "pair {pair} moves with the beam on at a gap of {value:.2f} mm; the least is {limit:g}"
        )
        yield from self._each("gap", narrow, gap, least, text)

    def _above(self, rule: str, values: Floats, limit: float, text: str) -> Iterator[Violation]:
        return self._each(rule, values > limit + POSITION_SLACK_MM, values, limit, text)

    def _each(
        self, rule: str, broken: Bools, values: Floats, limit: float, text: str
    ) -> Iterator[Violation]:
        for pair in np.flatnonzero(broken.any(axis=0)).tolist():
            points = np.flatnonzero(broken[:, pair]).tolist()
            value = float(values[points[0], pair])
            message = self._where + text.format(
                pair=pair + 1, next=pair + 2, value=value, limit=limit
            )
            yield Violation(
                rule, self._beam.number, points[0], pair + 1, value, limit, message, len(points)
            )


def _leaf_geometry(beam: Beam, machine: Machine) -> Iterator[Violation]:
    if not machine.mlc.carries(beam):
        own = " and ".join(str(layer.pairs) for layer in beam.layers)
        message = (
            f"the beam's {own} leaf pairs do not fit the leaves of {machine.name} "
            f"({machine.mlc.leaf_widths_mm} mm); it was replayed on its own. "
            "Re-sequence it for this machine with 'mlcsim sequence'"
        )
        yield Violation("leaf_geometry", beam.number, None, None, None, None, message)


def _crossed_jaws(beam: Beam) -> Iterator[Violation]:
    for axis, jaws in (("X", beam.x_jaws_mm), ("Y", beam.y_jaws_mm)):
        overlap = np.zeros(0) if jaws is None else jaws[:, 0] - jaws[:, 1]
        if points := np.flatnonzero(overlap > POSITION_SLACK_MM).tolist():
            value = float(overlap[points[0]])
            message = f"the {axis} jaws cross by {value:.2f} mm"
            yield Violation(
                "crossed_jaws", beam.number, points[0], None, value, 0.0, message, len(points)
            )


def _modes(beam: Beam, moving: Bools, machine: Machine) -> Iterator[Violation]:
    for part, axes, allowed in (
        ("leaves", slice(-5), machine.mlc.dynamic),
        ("jaws", slice(-5, -1), machine.jaws.tracking),
        ("the gantry", slice(-1, None), machine.gantry.arcs),
    ):
        points = np.flatnonzero(moving[:, axes].any(axis=1)).tolist()
        if points and not allowed:
            message = f"{machine.name} cannot move {part} with the beam on"
            yield Violation("mode", beam.number, points[0], None, None, None, message, len(points))


def _small_segments(beam: Beam, moving: Bools, machine: Machine) -> Iterator[Violation]:
    least = machine.beam.min_segment_mu
    if moving.any():
        return
    for first, last in runs(beam.beam_on):
        mu = float(beam.mu[last] - beam.mu[first])
        if mu < least * (1 - 1e-6):
            message = f"a segment has {mu:.3g} MU; the least is {least:g}"
            yield Violation("segment_mu", beam.number, first, None, mu, least, message)
