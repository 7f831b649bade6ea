"""Adding control points where the gantry passes given angles."""

import numpy as np

from mlc_model.arrays import Floats


def places_with_cuts(gantry_deg: Floats, cuts_deg: Floats) -> Floats:
    """Return the numbers of the control points, and the fractional ones at which a cut is passed."""
    beyond = gantry_deg[:, None] - cuts_deg
    step, cut = np.nonzero(beyond[:-1] * beyond[1:] < 0)
    crossings = step + beyond[step, cut] / (beyond[step, cut] - beyond[step + 1, cut])
    return np.sort(np.concatenate((np.arange(len(gantry_deg), dtype=float), crossings)))
