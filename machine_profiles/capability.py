"""What a beam needs that a machine does not have: a mode of delivery, an energy or a field size."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from machine_profiles.energy import Energy, EnergyLike
from machine_profiles.machine import USUAL_ENERGY_MV, Machine
from mlc_model.arrays import Bools, Floats
from mlc_model.beam_settings import FFF, STANDARD, BeamSettings
from mlc_model.errors import InputError
from mlc_model.openings import row_openings
from mlc_model.plan import STILL_MM, Beam

_FASTEST_FLATTENED_MU_MIN = 1000.0
"""The rate of Varian's stereotactic mode. Only a beam without a flattening filter goes beyond it."""
_SLOWEST_FFF_MU_MIN = 700.0
"""A profile whose only top rate is above this is taken to describe an unflattened beam."""
_FIELD_SLACK_MM = 1.0
"""Leaves may draw back a little beyond the edge of the largest field."""
_6FFF_MU_MIN = 1400.0
"""The top rate of a 6FFF beam. The FFF rate that a shipped profile assumes is that of 10FFF."""
_LOST_PROFILES = {True: "flattened beam profile", False: "FFF beam profile"}
"""What `Beam.unmodelled` lists for a beam whose filter was changed, by whether it is now FFF."""


class Lack(NamedTuple):
    """One thing that a machine lacks.

    `rule` is "mode" or "field_size", and `key` the profile's key that says so. `points` are the
    control points at which the beam needs it; none if it is the beam as a whole.
    """

    rule: str
    key: str
    message: str
    points: tuple[int, ...] = ()
    value: float | None = None
    limit: float | None = None


def lacking(beam: Beam, machine: Machine) -> list[Lack]:
    """Return what the beam needs and the machine does not have, whatever leaves they both have."""
    return [*_motions(beam, machine), *_radiation_lacks(beam, machine), *_field_size(beam, machine)]


def settings_on(
    machine: Machine, settings: BeamSettings | None, energy: EnergyLike | None = None
) -> tuple[BeamSettings | None, list[str]]:
    """Return the settings for a beam that is made anew for this machine, and notes on any change.

    A given `energy` replaces that of the settings. Otherwise a machine with a single beam, such as
    the Halcyon, gives that beam whatever was asked for. On any other nothing that is stated is
    changed, and the verifier reports a mode that it lacks. An energy or mode that is not stated is
    filled in where the machine lacks the usual 6X, which an export would assume.

    Raises:
        InputError: If `energy` is none that the machine has.
    """
    stated = settings or BeamSettings()
    if energy is not None:
        return _at_energy(machine, stated, Energy.parse(energy))
    own = _only_energy(machine)
    if own is not None and _radiation_lacks(replace(stated, dose_rate_mu_min=None), machine):
        asked = _beam_name(stated.energy_mv, stated.fluence_mode)
        note = (
            f"{machine.name} has no {asked} beam, so its own {_beam_name(own.mv, FFF)} beam is "
            "used at its own dose rate. The dose will differ, and must be calculated again"
        )
        return _with_energy(stated, own, None), [note]
    usual = machine.energy_of(stated)
    if stated.energy_mv is None and usual.mv != USUAL_ENERGY_MV:
        settings = stated = replace(stated, energy_mv=usual.mv)
    # An export takes a bare beam of two layers to be FFF without being told.
    is_implied = settings is None and len(machine.mlc.layer_edges_mm) == 2
    if stated.fluence_mode is None and not machine.beam.flattened and not is_implied:
        settings = replace(stated, fluence_mode=FFF)
    return settings, []


def _only_energy(machine: Machine) -> Energy | None:
    """Return the beam of a machine that has a single, unflattened one."""
    source = machine.beam
    energies_mv = {*source.energies_mv, *(Energy.parse(name).mv for name in machine.energy)}
    if source.flattened or not source.energies_mv or len(energies_mv) != 1:
        return None
    return Energy(source.energies_mv[0], fff=True)


def _at_energy(
    machine: Machine, stated: BeamSettings, energy: Energy
) -> tuple[BeamSettings, list[str]]:
    """Return the settings with an energy that the user asked for, and a note if it is another."""
    for lack in _radiation_lacks(_with_energy(stated, energy, None), machine):
        raise InputError(f"the energy cannot be {energy}: {lack.message}")
    before = machine.energy_of(stated)
    is_stated = stated.energy_mv is not None or stated.fluence_mode is not None
    if before.matches(energy) and stated.dose_rate_mu_min is not None:
        return replace(stated, energy_mv=energy.mv, fluence_mode=energy.fluence_mode), []
    # The rate is stated, since a reader of the exported plan would otherwise have to guess it.
    settings = _with_energy(stated, energy, _top_rate_mu_min(machine, energy))
    if before.matches(energy) or not is_stated:
        return settings, []
    note = (
        f"the energy changes from {before} to {energy}, at {settings.dose_rate_mu_min:g} MU/min. "
        "The dose will differ, and must be calculated again"
    )
    return settings, [note]


def _with_energy(settings: BeamSettings, energy: Energy, rate_mu_min: float | None) -> BeamSettings:
    return replace(
        settings,
        energy_mv=energy.mv,
        fluence_mode=energy.fluence_mode,
        dose_rate_mu_min=rate_mu_min,
        dose_rate_changes=(),
    )


def _top_rate_mu_min(machine: Machine, energy: Energy) -> float:
    machine = machine.at_energy(energy)
    top_mu_min = machine.beam.ceiling_mu_min(None, energy.fluence_mode)
    if energy.fff and energy.mv < 10 and "beam.max_fff_dose_rate_mu_min" in machine.assumed:
        return min(top_mu_min, _6FFF_MU_MIN)
    return top_mu_min


def with_changed_filter(beam: Beam, now_fff: bool) -> Beam:
    """Return the beam, marked as one that was planned with the other kind of beam profile."""
    return replace(beam, unmodelled=(*beam.unmodelled, _LOST_PROFILES[now_fff]))


def without_changed_filter(beam: Beam) -> Beam:
    """Return the beam without the mark of `with_changed_filter`."""
    kept = tuple(name for name in beam.unmodelled if name not in _LOST_PROFILES.values())
    return beam if kept == beam.unmodelled else replace(beam, unmodelled=kept)


def changed_filter(beam: Beam) -> str | None:
    """Return why a beam that `with_changed_filter` marked must fail, or None for any other."""
    for now_fff, name in _LOST_PROFILES.items():
        if name in beam.unmodelled:
            change = "a flattened beam was made FFF" if now_fff else "an FFF beam was flattened"
            return (
                f"{change}, so its dose will differ grossly away from the axis. To accept that, "
                "give transfer --accept-filter-change"
            )
    return None


def moving_with_beam_on(beam: Beam) -> Bools:
    """Return `[interval, axis]`: whether that column of `Beam.axes` moves while MU are given."""
    return (np.abs(np.diff(beam.axes(), axis=0)) > STILL_MM) & beam.beam_on[:, None]


def interleaf_overlap(left_mm: Floats, right_mm: Floats) -> Floats:
    """Return `[point, pair]`: how far each pair's leaves pass the opposing leaves of the next pair."""
    return np.maximum(left_mm[:, :-1] - right_mm[:, 1:], left_mm[:, 1:] - right_mm[:, :-1])


def field_reach_mm(beam: Beam) -> float:
    """Return how far the opening reaches from the axis, along x or y, while MU are given."""
    rows = row_openings(beam)
    is_lit = rows.is_open() & beam.irradiated[:, None]
    lower_jaw, upper_jaw = np.hsplit(beam.axes()[:, beam.layout.jaws_across], 2)
    lower_mm = np.maximum(rows.edges_mm[:-1], lower_jaw)
    upper_mm = np.minimum(rows.edges_mm[1:], upper_jaw)
    sides_mm = (rows.left_mm, rows.right_mm, lower_mm, upper_mm)
    return max(float(np.abs(side_mm[is_lit]).max(initial=0.0)) for side_mm in sides_mm)


def _motions(beam: Beam, machine: Machine) -> Iterator[Lack]:
    moving, layout = moving_with_beam_on(beam), beam.layout
    for part, columns, key, allowed in (
        ("leaves", layout.leaves, "mlc.dynamic", machine.mlc.dynamic),
        ("jaws", layout.jaws, "jaws.tracking", machine.jaws.tracking),
        ("the gantry", slice(layout.gantry, layout.gantry + 1), "gantry.arcs", machine.gantry.arcs),
    ):
        points = np.flatnonzero(moving[:, columns].any(axis=1)).tolist()
        if points and not allowed:
            message = f"{machine.name} cannot move {part} with the beam on"
            yield Lack("mode", key, message, tuple(points))


def _radiation_lacks(beam: Beam | BeamSettings, machine: Machine) -> list[Lack]:
    source, rate = machine.for_beam(beam).beam, beam.dose_rate_mu_min
    has_fff = (
        not source.flattened
        or source.max_fff_dose_rate_mu_min > 0
        or source.max_dose_rate_mu_min > _SLOWEST_FFF_MU_MIN
    )
    lacks = []
    if beam.fluence_mode == FFF and not has_fff:
        others = [name for name in machine.energy if Energy.parse(name).fff]
        but = f" but {' and '.join(others)}" if others else ""
        message = f"{machine.name} has no flattening-filter-free (FFF) beam{but}"
        lacks.append(Lack("mode", "beam.max_fff_dose_rate_mu_min", message))
    if beam.fluence_mode == STANDARD and not source.flattened:
        message = f"{machine.name} has no flattened beam, only FFF"
        lacks.append(Lack("mode", "beam.flattened", message))
    elif beam.fluence_mode == STANDARD and rate is not None:
        top = source.max_dose_rate_mu_min
        if rate > max(top, _FASTEST_FLATTENED_MU_MIN):
            message = (
                f"{machine.name} has no flattened beam of {rate:g} MU/min; its own reaches "
                f"{top:g}. Was the plan meant to be FFF?"
            )
            lacks.append(Lack("mode", "beam.flattened", message, value=rate, limit=top))
    if beam.energy_mv is not None and not source.lists_energy(beam.energy_mv):
        listed = " and ".join(f"{energy:g}" for energy in source.energies_mv)
        more = [name for name in machine.energy if not source.lists_energy(Energy.parse(name).mv)]
        own = " and ".join([f"{listed} MV", *more])
        message = f"{machine.name} has no {beam.energy_mv:g} MV beam, only {own}"
        lacks.append(Lack("mode", "beam.energies_mv", message, value=beam.energy_mv))
    return lacks


def _field_size(beam: Beam, machine: Machine) -> Iterator[Lack]:
    side_mm = machine.beam.max_field_mm
    jaws_mm = (beam.x_jaws_mm, beam.y_jaws_mm)
    if side_mm == np.inf or all(
        pair is not None and np.abs(pair).max() <= side_mm / 2 for pair in jaws_mm
    ):
        return
    reach_mm = field_reach_mm(beam)
    if reach_mm > side_mm / 2 + _FIELD_SLACK_MM:
        message = (
            f"the field is too large: it reaches {reach_mm:.1f} mm from the axis, and the largest "
            f"field of {machine.name} is {side_mm:g} x {side_mm:g} mm"
        )
        yield Lack("field_size", "beam.max_field_mm", message, value=reach_mm, limit=side_mm / 2)


def _beam_name(energy_mv: float | None, fluence_mode: str | None) -> str:
    energy = "" if energy_mv is None else f"{energy_mv:g} MV"
    mode = "flattened" if fluence_mode == STANDARD else fluence_mode or ""
    return f"{energy} {mode}".strip()
