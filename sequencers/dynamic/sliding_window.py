"""The sliding window: any real-valued map exactly, in one sweep at finite leaf speed.

All leaves go from left to right. The right leaf leads and opens each bixel; the left leaf trails
and closes it again once it has had its MU.
"""

from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Bools, Floats
from mlc_model.decomposition import placed_under_icc
from mlc_model.fluence_map import FluenceMap
from sequencers.catalogue.options import Options
from sequencers.dynamic.leaky_nesting import nested_closing
from sequencers.dynamic.sweep_motion import kept_clear, mu_per_mm, needed_gap_mm, swept_tips
from sequencers.geometry.assembly import parking_places
from sequencers.geometry.icc import interdigitate
from sequencers.geometry.leaf_rows import lit_extent_of_rows
from sequencers.geometry.rods import Coupling, earliest_closing
from sequencers.geometry.trajectory import Trajectory

_COMPENSATION_ROUNDS = 8
_MOST_NEGLECTED = 0.03
"""A bixel that wants more than this share of the peak is always opened."""

_BRIGHT_OVER_LEAK = 2.0
"""A bixel is worth waiting at only if it wants this many times what leaks into it anyway."""

_NOTABLE_LEAK = 0.05
"""The plan gets a note if crossing the field leaks more than this share of the peak."""


class _Schedule(NamedTuple):
    """The MU at which each `[row, column]` opens and closes, and which bixels are worth opening."""

    opening_mu: Floats
    closing_mu: Floats
    total_mu: float
    lit: Bools


def sliding_window(rows: FluenceMap, machine: Machine, options: Options) -> Trajectory:
    """Return the quickest sweep in which every pair starts and ends shut.

    `rows` has a row for each leaf pair, and fits within one position of the carriages. The options
    that count are `synchronise` and `compensate`.
    """
    still = still_aperture(rows, machine, options.compensate)
    if still is not None:
        return still
    mlc, edges_mm = machine.mlc, rows.x_edges_mm
    tip_offset_mm = mlc.tip_offset_mm if options.compensate else 0.0
    schedule = _schedule(rows, machine, options, tip_offset_mm)
    mu, left, right = swept_tips(
        schedule.opening_mu,
        schedule.closing_mu,
        edges_mm,
        schedule.total_mu,
        machine,
        shuts_gap=mlc.min_gap_mm > 0,
    )
    left, right = left + tip_offset_mm, right - tip_offset_mm
    right = kept_clear(left, right, needed_gap_mm(mu, left, machine), mlc.icc)
    low, high = _waiting_places(schedule.lit, edges_mm, machine, tip_offset_mm)
    return Trajectory(
        mu,
        left.clip(low, high),
        right.clip(low, high),
        window_mm=(edges_mm[0], edges_mm[-1]),
        notes=_leakage_notes(rows, machine),
    )


def still_aperture(rows: FluenceMap, machine: Machine, compensate: bool) -> Trajectory | None:
    """Return leaves that stand still if the map is one legal aperture of one value, or else None."""
    lit, edges_mm, mlc = rows.values > 0, rows.x_edges_mm, machine.mlc
    has_holes = (lit != _from_first_to_last(lit)).any()
    if has_holes or np.ptp(rows.values[lit]) > 1e-12 * rows.max_mu:
        return None
    if rows.max_mu < machine.beam.min_segment_mu:
        return None

    first, stop = lit_extent_of_rows(lit)
    left, right = edges_mm[first], edges_mm[stop]
    if compensate:
        # A very narrow opening keeps at least half of its width.
        inset_mm = np.minimum(mlc.tip_offset_mm, (right - left) / 4)
        left, right = left + inset_mm, right - inset_mm
    window_mm = float(edges_mm[0]), float(edges_mm[-1])
    parked = np.full(len(left), parking_places(window_mm, machine)[0])
    is_open = lit.any(axis=1)
    left, right = np.where(is_open, left, parked), np.where(is_open, right, parked)
    if mlc.icc:
        left, right = placed_under_icc(left, right, parked)
        if interdigitate(left[:-1], right[:-1], left[1:], right[1:]).any():
            return None
    mu = np.array([0, rows.max_mu])
    return Trajectory(mu, np.tile(left, (2, 1)), np.tile(right, (2, 1)), window_mm)


def _schedule(
    rows: FluenceMap, machine: Machine, options: Options, tip_offset_mm: float
) -> _Schedule:
    """Return the earliest times that give each bixel its value, less what leaks into it.

    The leakage grows with the sweep's MU, and those depend on what is left to give. So each round
    takes the MU of the round before, starting from none.
    """
    mlc, wanted = machine.mlc, rows.values
    coupling = _coupling(options.synchronise, mlc.icc)
    crossing_mu = np.diff(rows.x_edges_mm) * mu_per_mm(machine)
    transmission = mlc.shut_transmission if options.compensate else 0.0
    # A window at its narrowest still gives this much to each point that it passes.
    floor_mu = (mlc.min_gap_mm + 2 * tip_offset_mm) * mu_per_mm(machine)
    rounds, least_open_mu = 1, floor_mu
    if transmission:
        # A trace is left of a bixel that leakage alone would fill, so that it is still swept.
        rounds, least_open_mu = _COMPENSATION_ROUNDS, max(floor_mu, 1e-9)

    # Under ICC a pair cannot stay behind its neighbours, whatever its gap leaks.
    spares_waits = options.synchronise and options.compensate and floor_mu > 0 and not mlc.icc

    total_mu = 0.0
    for _ in range(rounds):
        leaked_mu = transmission * total_mu
        # A bixel that wants hardly more than leaks into it is served best by staying shut.
        lit = wanted > min(leaked_mu + floor_mu / 2, _MOST_NEGLECTED * rows.max_mu)
        if not machine.jaws.x:
            # With no jaw to hide behind, a pair that has work waits in its row, and its tips leak.
            is_worth_it = wanted @ np.diff(rows.x_edges_mm) > 2 * tip_offset_mm * total_mu
            lit &= (is_worth_it | (wanted.max(axis=1) > _MOST_NEGLECTED * rows.max_mu))[:, None]
        swept = _from_first_to_last(lit)
        open_mu = np.maximum((wanted - leaked_mu) / (1 - transmission), least_open_mu)
        open_mu = np.where(swept, open_mu, 0.0)
        if spares_waits:
            bright = wanted > _BRIGHT_OVER_LEAK * (leaked_mu + floor_mu)
            closing_mu = nested_closing(rows, open_mu, bright, machine)
        else:
            closing_mu = earliest_closing(
                open_mu, np.append(0, crossing_mu), coupling, early_start=True
            )
        total_mu = float((closing_mu + crossing_mu)[swept].max())
    return _Schedule(closing_mu - open_mu, closing_mu, total_mu, lit)


def _coupling(synchronise: bool, icc: bool) -> Coupling:
    if synchronise:
        return Coupling.NEST
    return Coupling.TOUCH if icc else Coupling.NONE


def _from_first_to_last(lit: Bools) -> Bools:
    """Return the bixels of each row from its first lit one to its last."""
    after_first = np.logical_or.accumulate(lit, axis=1)
    before_last = np.logical_or.accumulate(lit[:, ::-1], axis=1)[:, ::-1]
    return after_first & before_last


def _waiting_places(
    lit: Bools, edges_mm: Floats, machine: Machine, tip_offset_mm: float
) -> tuple[Floats, Floats]:
    """Return where each pair waits before and after its work: behind a jaw if its tips leak."""
    mlc = machine.mlc
    if mlc.icc:
        # A pair that stayed behind would stand in its neighbours' way, so all cross the field.
        lit = np.ones_like(lit)
    first, stop = lit_extent_of_rows(lit)
    low = edges_mm[first] + tip_offset_mm
    high = np.maximum(edges_mm[stop] - tip_offset_mm, low + mlc.min_gap_mm)
    before, after = parking_places((edges_mm[0], edges_mm[-1]), machine)
    if machine.jaws.x and mlc.dosimetric_gap_mm:
        low, high = np.minimum(low, before), np.maximum(high, after)
    idle = ~lit.any(axis=1)
    low[idle] = high[idle] = before
    return low, high


def _leakage_notes(rows: FluenceMap, machine: Machine) -> tuple[str, ...]:
    """Say so where a weak map is swamped by what leaks while the leaves merely cross it."""
    mlc = machine.mlc
    # The leaves' transmission leaks as much as a gap of that share of the field's width.
    width_mm = np.ptp(rows.x_edges_mm)
    equivalent_gap_mm = mlc.min_gap_mm + mlc.dosimetric_gap_mm + mlc.shut_transmission * width_mm
    leaked_mu = equivalent_gap_mm * mu_per_mm(machine)
    if leaked_mu <= _NOTABLE_LEAK * rows.max_mu:
        return ()
    return (
        f"just crossing the field leaks {leaked_mu:.2g} MU, {leaked_mu / rows.max_mu:.0%} of the "
        f"peak; a lower {machine.beam.top_rate_key} leaks less and takes longer",
    )
