"""The rules that a machine sets for a plan, checked at its control points.

Motion between control points is linear and every position rule is convex, so a plan that keeps
them at each point keeps them throughout.

A plan is not failed on a guess. Breaking a limit that the profile lists under `assumed` is a
warning, until the user sets that limit. Interdigitation and travel are the exceptions: the
simulated machine trips an interlock on them, so the beam fails in any case.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from machine_profiles.capability import interleaf_overlap, lacking, moving_with_beam_on
from machine_profiles.machine import Machine
from mlc_model.arrays import Bools, Floats, runs
from mlc_model.delivery import Violation
from mlc_model.leaf_names import leaf_name
from mlc_model.openings import pair_openings
from mlc_model.plan import POSITION_SLACK_MM, STILL_MM, Beam, Layer, Leaf
from verifier.metrics.plan import lowest_dose_rate_mu_min

_INTERLOCKED_RULES = ("icc", "travel")
_NOTABLY_SLOWER = 0.9
"""A machine that gives less than this share of the planned dose rate draws a warning."""


class _Breach(NamedTuple):
    """A violation, and the key of the profile that sets its limit; "" if no key does."""

    violation: Violation
    key: str = ""


class RuleCheck(NamedTuple):
    """The rules that a beam breaks, and warnings of assumed limits and of a dose rate out of reach."""

    violations: list[Violation]
    warnings: list[str]


def check_rules(beam: Beam, machine: Machine) -> RuleCheck:
    """Return one violation for each rule and leaf pair that breaks it, and the warnings."""
    breaches = list(_breaches(beam, machine))
    violations = [each.violation for each in breaches if not _rests_on_a_guess(each, machine)]
    return RuleCheck(violations, _warnings(beam, machine, breaches))


def broken_rules(beam: Beam, machine: Machine, assumed_too: bool = False) -> list[Violation]:
    """Return the violations of `check_rules`.

    With `assumed_too`, limits that the profile only assumes count as well. A sequencer that is
    given the profile must keep those too.
    """
    if assumed_too:
        return [breach.violation for breach in _breaches(beam, machine)]
    return check_rules(beam, machine).violations


def _warnings(beam: Beam, machine: Machine, breaches: list[_Breach]) -> list[str]:
    by_key = defaultdict(list)
    for breach in breaches:
        if _rests_on_a_guess(breach, machine):
            by_key[breach.key].append(breach.violation)
    warnings = []
    for key, (first, *others) in by_key.items():
        more = f" (and {len(others)} more like it)" if others else ""
        warnings.append(
            f"beam {beam.number}: {first.message}{more}. This is no violation, because the limit is "
            f"only assumed for {machine.name}; set {key} to enforce it"
        )
    asked = beam.dose_rate_mu_min
    given = machine.for_beam(beam).beam.ceiling_mu_min(asked, beam.fluence_mode)
    if asked and given < _NOTABLY_SLOWER * asked:
        warnings.append(
            f"beam {beam.number} asks for {asked:g} MU/min, and runs at the machine's {given:g}"
        )
    if too_low := needs_too_low_a_rate(beam, machine):
        warnings.append(too_low)
    return warnings


def needs_too_low_a_rate(beam: Beam, machine: Machine) -> str | None:
    """Return a sentence if a step needs less than a lowest dose rate that is not just assumed."""
    machine = machine.for_beam(beam)
    least_mu_min = 60 * machine.beam.min_mu_s
    if not least_mu_min or "beam.min_dose_rate_mu_min" in machine.assumed:
        return None
    needed_mu_min = lowest_dose_rate_mu_min(beam, machine)
    if needed_mu_min is None or needed_mu_min >= (1 - 1e-6) * least_mu_min:
        return None
    return (
        f"beam {beam.number} needs the dose rate to fall to {needed_mu_min:.3g} MU/min, and the "
        f"machine's lowest is {least_mu_min:g}"
    )


def _rests_on_a_guess(breach: _Breach, machine: Machine) -> bool:
    return breach.key in machine.assumed and breach.violation.rule not in _INTERLOCKED_RULES


def _breaches(beam: Beam, machine: Machine) -> Iterator[_Breach]:
    yield from _leaf_geometry(beam, machine)
    yield from _lacks(beam, machine)
    yield from _crossed_jaws(beam)
    for number, layer in enumerate(beam.layers, 1):
        checks = _LayerChecks(beam, layer, number, machine)
        yield from checks.collisions()
        yield from checks.travel()
        yield from checks.span()
        yield from checks.gap()
    yield from _small_segments(beam, machine)
    yield from _too_many_points(beam, machine)


class _Rule(NamedTuple):
    """A rule for leaf pairs. `wording` may name the pair, the next one, the value and the limit.

    A rule for one `bank` may name the leaf too.
    """

    name: str
    key: str
    limit: float
    wording: str
    bank: Literal["left", "right"] | None = None


class _LayerChecks:
    """The rules that each layer of leaves must keep by itself."""

    def __init__(self, beam: Beam, layer: Layer, number: int, machine: Machine) -> None:
        self._beam, self._layer, self._machine, self._mlc = beam, layer, machine, machine.mlc
        self._number = number
        self._where = f"layer {number}: " if len(beam.layers) > 1 else ""

    def collisions(self) -> Iterator[_Breach]:
        left, right = self._layer.left_mm, self._layer.right_mm
        wording = "the leaves of pair {pair} cross by {value:.2f} mm"
        yield from self._above(_Rule("crossed_leaves", "", 0.0, wording), left - right)
        if self._mlc.icc:
            overlap = interleaf_overlap(left, right)
            wording = "opposing leaves of pairs {pair} and {next} interdigitate by {value:.2f} mm"
            yield from self._above(_Rule("icc", "mlc.icc", 0.0, wording), overlap)

    def travel(self) -> Iterator[_Breach]:
        left, right = self._layer.left_mm, self._layer.right_mm
        wording = (
            "a leaf of pair {pair} goes {value:.2f} mm past the midline; the limit is {limit:g}"
        )
        rule = _Rule("travel", "mlc.overtravel_mm", self._mlc.overtravel_mm, wording)
        yield from self._above(rule, np.maximum(left, -right))
        wording = "a leaf of pair {pair} draws back {value:.2f} mm; the limit is {limit:g}"
        rule = _Rule("travel", "mlc.max_retraction_mm", self._mlc.max_retraction_mm, wording)
        yield from self._above(rule, np.maximum(-left, right))

    def span(self) -> Iterator[_Breach]:
        """A carriage that stands still with the beam on must reach all tips of a whole run."""
        if self._mlc.max_span_mm == np.inf:
            return
        for bank in ("left", "right"):
            advance = self._layer.left_mm if bank == "left" else -self._layer.right_mm
            rearmost = advance.min(axis=1)
            if not self._mlc.carriage_moves_with_beam_on:
                for first, last in runs(self._beam.beam_on):
                    rearmost[first : last + 1] = rearmost[first : last + 1].min()
            wording = (
                "{leaf} stands {value:.2f} mm ahead of its bank's rearmost tip; "
                "the limit is {limit:g}"
            )
            rule = _Rule("span", "mlc.max_span_mm", self._mlc.max_span_mm, wording, bank)
            yield from self._above(rule, advance - rearmost[:, None])

    def gap(self) -> Iterator[_Breach]:
        """A leaf may close on or leave a still one, but the two may not travel in view too close."""
        left, right, least = self._layer.left_mm, self._layer.right_mm, self._mlc.min_gap_mm
        if not least:
            return
        lesser_move = np.minimum(np.abs(np.diff(left, axis=0)), np.abs(np.diff(right, axis=0)))
        both_move = (lesser_move > STILL_MM) & self._beam.beam_on[:, None]
        gap = right - left
        widest_gap = np.maximum(gap[:-1], gap[1:])
        narrow = both_move & (widest_gap < least - POSITION_SLACK_MM)
        if not narrow.any():
            return
        wording = (
            "pair {pair} moves with the beam on at a gap of {value:.2f} mm; the least is {limit:g}"
        )
        rule = _Rule("gap", "mlc.min_gap_mm", least, wording)
        yield from self._each_pair(rule, narrow & self._in_view(), widest_gap)

    def _in_view(self) -> Bools:
        """Return `[interval, pair]`: whether the jaws leave the gap between its tips uncovered."""
        beam, layer, jaws = self._beam, self._layer, self._machine.jaws
        axes = beam.axes()
        in_view = pair_openings(beam, self._number - 1, axes[:-1]).in_view()
        # Some planning systems state X jaws for a head that has none, and those hide nothing.
        has_jaws_along = jaws.x if beam.leaf_axis == "x" else jaws.y
        if has_jaws_along:
            left_jaw, right_jaw = np.hsplit(axes[:, beam.layout.jaws_along], 2)
            for behind in (layer.right_mm <= left_jaw, layer.left_mm >= right_jaw):
                in_view &= ~(behind[:-1] & behind[1:])
        return in_view

    def _above(self, rule: _Rule, values: Floats) -> Iterator[_Breach]:
        return self._each_pair(rule, values > rule.limit + POSITION_SLACK_MM, values)

    def _each_pair(self, rule: _Rule, broken: Bools, values: Floats) -> Iterator[_Breach]:
        for column in np.flatnonzero(broken.any(axis=0)).tolist():
            points = np.flatnonzero(broken[:, column]).tolist()
            pair, value = column + 1, float(values[points[0], column])
            leaf = Leaf(pair, rule.bank, self._number) if rule.bank else None
            name = leaf_name(self._beam, leaf, self._machine.maker) if leaf else ""
            message = rule.wording.format(
                pair=pair, next=pair + 1, leaf=name, value=value, limit=rule.limit
            )
            violation = Violation(
                rule.name,
                self._beam.number,
                control_point=points[0],
                leaf=pair,
                value=value,
                limit=rule.limit,
                message=self._where + message,
                count=len(points),
            )
            yield _Breach(violation, rule.key)


def _leaf_geometry(beam: Beam, machine: Machine) -> Iterator[_Breach]:
    if not machine.mlc.carries(beam):
        own = " and ".join(str(layer.pairs) for layer in beam.layers)
        message = (
            f"the beam's {own} leaf pairs do not fit the leaves of {machine.name} "
            f"({machine.mlc.leaf_widths_mm} mm); it was replayed on its own. "
            "Move it to this machine with 'mlcsim transfer'"
        )
        yield _Breach(Violation("leaf_geometry", beam.number, None, None, None, None, message))


def _lacks(beam: Beam, machine: Machine) -> Iterator[_Breach]:
    for lack in lacking(beam, machine):
        violation = Violation(
            lack.rule,
            beam.number,
            control_point=lack.points[0] if lack.points else None,
            leaf=None,
            value=lack.value,
            limit=lack.limit,
            message=lack.message,
            count=max(1, len(lack.points)),
        )
        yield _Breach(violation, lack.key)


def _crossed_jaws(beam: Beam) -> Iterator[_Breach]:
    for axis, jaws in (("X", beam.x_jaws_mm), ("Y", beam.y_jaws_mm)):
        if jaws is None:
            continue
        overlap = jaws[:, 0] - jaws[:, 1]
        points = np.flatnonzero(overlap > POSITION_SLACK_MM).tolist()
        if points:
            first, value = points[0], float(overlap[points[0]])
            message = f"the {axis} jaws cross by {value:.2f} mm"
            yield _Breach(
                Violation(
                    "crossed_jaws", beam.number, first, None, value, 0.0, message, len(points)
                )
            )


def _small_segments(beam: Beam, machine: Machine) -> Iterator[_Breach]:
    least = machine.beam.min_segment_mu
    if not least or moving_with_beam_on(beam).any():
        return
    for first, last in runs(beam.beam_on):
        mu = float(beam.mu[last] - beam.mu[first])
        if mu < least * (1 - 1e-6):
            message = f"a segment has {mu:.3g} MU; the least is {least:g}"
            violation = Violation("segment_mu", beam.number, first, None, mu, least, message)
            yield _Breach(violation, "beam.min_segment_mu")


def _too_many_points(beam: Beam, machine: Machine) -> Iterator[_Breach]:
    points, most = len(beam.mu), machine.controller.max_control_points
    if points > most:
        message = (
            f"the beam has {points} control points; the most is {most:g} "
            "(--max-control-points thins a sequenced plan)"
        )
        violation = Violation("control_points", beam.number, None, None, points, most, message)
        yield _Breach(violation, "controller.max_control_points")
