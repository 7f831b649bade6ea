"""Whether a beam came from where it should: its gantry, collimator and couch angles."""

from typing import NamedTuple

import numpy as np

from mlc_model.angles import apart_deg
from mlc_model.arrays import Floats, centres
from mlc_model.axes import Axis
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam

_SAMPLES = 2000


class AimError(NamedTuple):
    """The angle that is furthest out, and by how many degrees.

    `flattened` says that the cause is an arc's fluence given as one fixed field. Sequencing an arc
    does that on purpose, so it is off target but does not fail.
    """

    axis: str = "gantry"
    degrees: float = 0.0
    flattened: bool = False


def aim_against_beam(beam: Beam, reference: Beam, in_sectors: bool) -> AimError:
    """Compare the MU-weighted mean of each angle. An arc's gantry is left to its sectors."""
    if not beam.total_mu or not reference.total_mu:
        return AimError()
    axes = [Axis.COLLIMATOR] if in_sectors else [Axis.GANTRY, Axis.COLLIMATOR]
    return worst_aim(
        *(
            AimError(
                axis.name.lower(), apart_deg(_mean_deg(beam, axis), _mean_deg(reference, axis))
            )
            for axis in axes
        )
    )


def aim_against_map(beam: Beam, target: FluenceMap, knows_couch: bool = True) -> AimError:
    """Compare a beam's angles with those that a map is drawn for.

    A map that states its gantry or couch angle must be delivered from there, and an arc's from
    within that arc. The collimator may be at any angle, since the map is turned to suit it, but may
    turn with the beam on only as the target's own beam did.
    """
    if not beam.total_mu:
        return AimError()
    collimator_deg = np.array([beam.collimator_deg])
    errors = []
    if target.arc:
        wanted = target.arc.beam
        collimator_deg = collimator_deg + wanted.angle_deg(Axis.COLLIMATOR) - wanted.collimator_deg
        errors.append(_outside(beam, Axis.GANTRY, wanted.gantry_deg))
        if beam.is_arc:
            errors.append(_arc_left_out(beam, wanted))
    elif target.states_gantry:
        errors.append(_outside(beam, Axis.GANTRY, np.array([target.gantry_deg])))
    errors.append(_outside(beam, Axis.COLLIMATOR, collimator_deg))
    if target.settings and knows_couch:
        errors.append(AimError("couch", apart_deg(beam.couch_deg, target.settings.couch_deg)))
    return worst_aim(*errors)


def aim_of_flattened_arc(beam: Beam, target: FluenceMap) -> AimError | None:
    """Return how far a fixed field is from the arc that it stands for, or None if it is no such."""
    if target.arc is None or beam.is_arc or not target.arc.beam.is_arc:
        return None
    return _arc_left_out(beam, target.arc.beam)._replace(flattened=True)


def _arc_left_out(beam: Beam, arc: Beam) -> AimError:
    """Return how far an arc's MU lie beyond the angles that a beam covers."""
    return _outside(arc, Axis.GANTRY, beam.gantry_deg) if arc.total_mu else AimError()


def worst_aim(*errors: AimError) -> AimError:
    """Return the largest of some errors."""
    return max(errors, key=lambda error: error.degrees)


def _mean_deg(beam: Beam, axis: Axis) -> float:
    return float(np.diff(beam.mu) @ centres(beam.angle_deg(axis))) / beam.total_mu


def _outside(beam: Beam, axis: Axis, range_deg: Floats) -> AimError:
    """Return the MU-weighted mean of how far an axis is outside the range of some angles."""
    low, high = float(range_deg.min()), float(range_deg.max())
    # One step may turn full circle, so the control points alone would not do as samples.
    sample_mu = centres(np.linspace(0.0, beam.total_mu, _SAMPLES + 1))
    angles_deg = np.interp(sample_mu, beam.mu, beam.angle_deg(axis))
    from_middle_deg = apart_deg(angles_deg, (low + high) / 2)
    beyond_deg = np.maximum(from_middle_deg - (high - low) / 2, 0.0)
    return AimError(axis.name.lower(), float(beyond_deg.mean()))
