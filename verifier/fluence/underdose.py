"""The tongue-and-groove underdose of a delivered beam."""

from typing import NamedTuple

import numpy as np

from mlc_model.fluence_map import FluenceMap, subdivided
from mlc_model.plan import Beam
from simulator.fluence import Aperture

_PIXEL_MM = 1.0


class Underdose(NamedTuple):
    """The largest underdose at any leaf edge, and its integral along all of them."""

    largest_mu: float
    integral_mu_mm: float


def underdose(beam: Beam, bixels: FluenceMap) -> Underdose:
    """Measure the underdose over a map's bixels, each cut into parts of at most 1 mm."""
    along = subdivided(bixels.x_edges_mm if beam.leaf_axis == "x" else bixels.y_edges_mm, _PIXEL_MM)
    by_edge = Aperture(beam).tongue_groove_underdose(along)
    return Underdose(float(by_edge.max()), float(by_edge.sum(axis=0) @ np.diff(along)))
