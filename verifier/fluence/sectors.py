"""Cutting an arc into sectors of gantry angle."""

import numpy as np

from mlc_model.angles import whole_turns_deg
from mlc_model.arrays import Floats, at_places, centres
from mlc_model.plan import Beam
from simulator.aperture import Aperture
from simulator.gantry_cuts import places_with_cuts

_LEAST_SECTORED_DEG = 20.0
"""A shorter arc is judged as a whole, and by its mean angle."""

_LEAST_SHARE_OF_EVEN_MU = 0.25


def has_sectors(beam: Beam) -> bool:
    """Return whether the gantry turns far enough for a beam to be judged in sectors."""
    return float(np.ptp(beam.gantry_deg)) >= _LEAST_SECTORED_DEG - 1e-6


def sector_bounds(beam: Beam, sector_deg: float) -> Floats:
    """Return the ascending angles that cut an arc into sectors of about `sector_deg`.

    The first and last are the arc's ends. A shorter turn has one sector. A sector with
    little or no MU joins its neighbour, since an error in percent of nearly nothing says nothing.
    """
    low, high = float(beam.gantry_deg.min()), float(beam.gantry_deg.max())
    if not has_sectors(beam):
        return np.array([low, high])
    count = max(2, int((high - low) / sector_deg + 0.5 + 1e-6))
    bounds = np.linspace(low, high, count + 1)
    mu = _mu_by_sector(beam, bounds)
    least_mu = _LEAST_SHARE_OF_EVEN_MU * beam.total_mu / count
    kept, gathered_mu = [low], 0.0
    for sector in range(count - 1):
        gathered_mu += mu[sector]
        if gathered_mu > least_mu and mu[sector + 1 :].sum() > least_mu:
            kept.append(bounds[sector + 1])
            gathered_mu = 0.0
    return np.array([*kept, high])


def in_sectors(aperture: Aperture, bounds_deg: Floats) -> Aperture:
    """Return an aperture cut at the bounds. The outer sectors also take whatever lies beyond them."""
    gantry_deg = aperture.beam.gantry_deg
    # Unwrapped angles of two beams may differ by whole turns.
    apart_deg = (gantry_deg.min() + gantry_deg.max() - bounds_deg[0] - bounds_deg[-1]) / 2
    return aperture.cut_at(bounds_deg[1:-1] + whole_turns_deg(apart_deg))


def _mu_by_sector(beam: Beam, bounds_deg: Floats) -> Floats:
    cuts_deg = bounds_deg[1:-1]
    places = places_with_cuts(beam.gantry_deg, cuts_deg)
    sector_of_step = np.searchsorted(cuts_deg, centres(at_places(beam.gantry_deg, places)))
    step_mu = np.diff(at_places(beam.mu, places))
    return np.bincount(sector_of_step, step_mu, len(cuts_deg) + 1).astype(float)
