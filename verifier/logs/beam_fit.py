"""How well one logged beam fits one beam of a plan, and where in that beam it begins."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlc_io.logs.meter import between_counts
from mlc_model.angles import apart_deg, signed_deg, wrapped_deg
from mlc_model.arrays import Floats, runs
from mlc_model.axes import Axis
from mlc_model.delivery import BeamDelivery
from mlc_model.limits import MAX_POSITION_MM
from mlc_model.openings import pair_openings
from mlc_model.plan import Beam

MOST_MISMATCH_MM = 3.0
"""A log whose leaves or jaws are further than this from a beam's, on average, is not of it."""

MU_SLACK = 0.02
"""MU that differ by less than this share of a beam are the same when logs are matched."""

_SAMPLES = 200
_SAME_FIT_MM = 0.05
_EARLY_START_DEG = 5.0
_GANTRY_SLACK_DEG = 0.5
"""A Clinac keeps its gantry this close to the plan's MU, so a shorter turn tells nothing."""


class BeamFit(NamedTuple):
    """A logged beam held against a planned one.

    Attributes:
        distance_mm: The mean distance between their leaves, or their jaws if that is more.
        tie_break: How far their angles and MU differ; 1 is a quarter turn, or a tenth of the MU.
        start_mu: The plan's MU at which the log begins.
        anywhere: Whether the log fits at the plan's start and at its end alike, as any part of
            an open field does.
    """

    distance_mm: float
    tie_break: float = 0.0
    start_mu: float = 0.0
    anywhere: bool = False

    @property
    def score(self) -> float:
        """The lower, the likelier it is that the log is of this beam."""
        return self.distance_mm + self.tie_break


def in_plan_mu(logged: BeamDelivery, beam: Beam, absolute_mu: bool) -> BeamDelivery:
    """Return a logged beam with the plan's MU in place of its percent, if it has no MU itself."""
    record = logged.record
    if absolute_mu:
        return logged
    scale = beam.total_mu / 100
    expected_mu, actual_mu = logged.expected.mu * scale, logged.actual.mu * scale
    if record and record.by_gantry_angle:
        start_mu, expected_mu, actual_mu = _mu_by_angle(logged.actual, beam)
        record = replace(record, start_mu=start_mu)
    elif record:
        ordered_mu = record.ordered_mu and record.ordered_mu * scale
        record = replace(record, ordered_mu=ordered_mu, start_mu=record.start_mu * scale)
    expected, actual = (
        replace(logged.expected, mu=expected_mu),
        replace(logged.actual, mu=actual_mu),
    )
    return replace(logged, expected=expected, actual=actual, record=record)


def _mu_by_angle(arc: Beam, beam: Beam) -> tuple[float, Floats, Floats]:
    """Return the plan's MU at an arc's first angle, and those due and given up to each sample."""
    direction = np.sign(arc.gantry_deg[-1] - arc.gantry_deg[0])
    planned_deg = np.maximum.accumulate(direction * (beam.gantry_deg - beam.gantry_deg[0]))
    turned_deg = np.maximum.accumulate(direction * (arc.gantry_deg - arc.gantry_deg[0]))
    turned_deg = between_counts(turned_deg, np.zeros(len(turned_deg), bool))
    # A log may begin a little before the plan's first angle, which is not a whole turn after it.
    after_first_deg = direction * (arc.gantry_deg[0] - beam.gantry_deg[0])
    logged_deg = turned_deg + wrapped_deg(after_first_deg + _EARLY_START_DEG) - _EARLY_START_DEG
    mu = np.interp(logged_deg, planned_deg, beam.mu)
    if logged_deg[0] <= _GANTRY_SLACK_DEG:
        mu[0] = 0.0
    if logged_deg[-1] >= planned_deg[-1] - _GANTRY_SLACK_DEG:
        mu[mu == mu[-1]] = beam.total_mu
    given = np.diff(mu)
    for start, stop in runs(~arc.beam_on):
        # The machine makes up for a brief loss of beam, but not for a sector that it passed by.
        if logged_deg[stop] - logged_deg[start] > 2 * _GANTRY_SLACK_DEG:
            given[start:stop] = 0.0
    return float(mu[0]), mu - mu[0], np.cumsum(np.append(0.0, given))


def fit(logged: BeamDelivery, beam: Beam) -> BeamFit:
    """Return the best fit of a logged beam, in the plan's MU, to a planned one."""
    recorded = logged.expected
    same_leaves = not beam.layers or (beam.layout, beam.leaf_axis) == (
        recorded.layout,
        recorded.leaf_axis,
    )
    if not same_leaves or not (beam.total_mu and recorded.total_mu):
        return BeamFit(np.inf)
    fits = [_fit_from(start_mu, logged, beam) for start_mu in _likely_starts(logged, beam)]
    least_mm = min(each.distance_mm for each in fits)
    as_good = [each for each in fits if each.distance_mm <= least_mm + _SAME_FIT_MM]
    # In an arc of one shape, only the gantry tells where the log begins.
    least_tie = min(each.tie_break for each in as_good)
    as_good = [each for each in as_good if each.tie_break <= least_tie + 0.01]
    spread_mu = np.ptp([each.start_mu for each in as_good])
    return as_good[0]._replace(anywhere=bool(spread_mu > MU_SLACK * beam.total_mu))


def _likely_starts(logged: BeamDelivery, beam: Beam) -> list[float]:
    """Return the plan's MU at which a log may begin, with the likeliest first."""
    record, spare_mu = logged.record, beam.total_mu - logged.expected.total_mu
    if record and (record.start_mu or record.by_gantry_angle):
        return [record.start_mu]
    if spare_mu <= MU_SLACK * beam.total_mu:
        return [0.0]
    # The meter starts from 0, but the beam may have been taken up part way.
    starts = [0.0, spare_mu, _start_by_aperture(logged.expected, beam)]
    if record and record.ordered_mu and record.ordered_mu < beam.total_mu:
        starts.insert(1, beam.total_mu - record.ordered_mu)
    if record and record.control_point is not None:
        point = record.control_point[np.argmax(logged.expected.beam_on)]
        if 0 < point < len(beam.mu) - 1:
            starts.insert(0, float(np.interp(point, np.arange(len(beam.mu)), beam.mu)))
    return starts


def _start_by_aperture(recorded: Beam, beam: Beam) -> float:
    """Return the plan's MU whose leaves and gantry are most like those where the log begins."""
    at_mu = np.linspace(0, beam.total_mu - recorded.total_mu, _SAMPLES)
    planned, first = _axes_at(at_mu, beam), _axes_at(np.array([1e-6]), recorded)
    distance = apart_deg(planned[:, beam.layout.gantry], first[:, recorded.layout.gantry])
    if beam.layers:
        distance += np.abs(planned - first)[:, beam.layout.leaves].mean(axis=1)
    return float(at_mu[distance.argmin()])


def _fit_from(start_mu: float, logged: BeamDelivery, beam: Beam) -> BeamFit:
    recorded = logged.expected
    shared_mu = max(min(recorded.total_mu, beam.total_mu - start_mu), 0.0)
    at_mu = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * shared_mu
    in_plan, in_log = _axes_at(start_mu + at_mu, beam), _axes_at(at_mu, recorded)

    plan_jaws, log_jaws = in_plan[:, beam.layout.jaws], in_log[:, recorded.layout.jaws]
    in_both = np.maximum(np.abs(plan_jaws[0]), np.abs(log_jaws[0])) < MAX_POSITION_MM
    distance_mm = float(np.abs(plan_jaws - log_jaws)[:, in_both].mean()) if in_both.any() else 0.0
    if beam.layers:
        apart_mm = np.abs(in_plan - in_log)[:, beam.layout.leaves]
        distance_mm = max(distance_mm, float(apart_mm[_telling_leaves(beam, in_plan)].mean()))
    else:
        distance_mm = max(distance_mm, _from_jaw_field_mm(plan_jaws, recorded, in_log))

    turns_deg = [
        in_plan[:, beam.layout.column(axis)] - in_log[:, recorded.layout.column(axis)]
        for axis in (Axis.GANTRY, Axis.COLLIMATOR)
    ]
    quarter_turns = np.abs(signed_deg(np.array(turns_deg))).mean(axis=1).sum() / 90
    totals_mu = [recorded.total_mu]
    if logged.record and logged.record.ordered_mu:
        totals_mu.append(logged.record.start_mu + logged.record.ordered_mu)
    mu_share = min(abs(total_mu / beam.total_mu - 1) for total_mu in totals_mu)
    return BeamFit(distance_mm, float(quarter_turns) + min(1.0, 10 * mu_share), start_mu)


def _from_jaw_field_mm(plan_jaws: Floats, recorded: Beam, axes: Floats) -> float:
    """Return how far a log's field edges are, on average, from those of a beam with only jaws."""
    layout = recorded.layout
    left_jaw, right_jaw = np.hsplit(plan_jaws[:, :2], 2)
    # The rows that count are those between the plan's jaws.
    axes = axes.copy()
    axes[:, layout.jaws_across] = plan_jaws[:, 2:]
    distances_mm = [0.0]
    for layer in range(len(recorded.layers)):
        openings = pair_openings(recorded, layer, axes)
        if (in_view := openings.in_view(1.0)).any():
            apart_mm = np.abs(openings.left_mm - left_jaw) + np.abs(openings.right_mm - right_jaw)
            distances_mm.append(float(apart_mm[in_view].mean()) / 2)
    return max(distances_mm)


def _telling_leaves(beam: Beam, axes: Floats) -> np.ndarray:
    """Return `[point, leaf]`: the open pairs between the jaws, as machines park the rest anywhere.

    A field that is shut throughout has only its shut pairs to go by.
    """
    layout = beam.layout
    in_view, is_open = np.zeros((2, len(axes), layout.leaf_count), bool)
    for k in range(len(beam.layers)):
        left, right = layout.left_bank(k), layout.right_bank(k)
        in_view[:, left] = in_view[:, right] = pair_openings(beam, k, axes).in_view()
        is_open[:, left] = is_open[:, right] = axes[:, right] - axes[:, left] > 1e-3
    if (in_view & is_open).any():
        return in_view & is_open
    return in_view if in_view.any() else ~in_view


def _axes_at(at_mu: Floats, beam: Beam) -> Floats:
    return beam.axes_at(beam.places_at_mu(at_mu))
