"""Synchronised rows on leaves whose gap leaks.

To stay nested in its neighbour, a pair must often stand shut. On real leaves that leaves a hot line,
which can be far worse than the tongue-and-groove underdose that the nesting avoids.
"""

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Bools, Floats
from mlc_model.fluence_map import FluenceMap
from sequencers.dynamic.sweep_motion import mu_per_mm
from sequencers.geometry.rods import Coupling, earliest_closing

_MOST_WAIT_LEAK = 0.05
"""The share of the peak that a bixel may get from a pair which waits for its neighbours."""


def nested_closing(rows: FluenceMap, open_mu: Floats, bright: Bools, machine: Machine) -> Floats:
    """Return the MU at which each bixel closes, with rows nested as far as leakage allows.

    A pair waits only briefly within its row, and only at a `bright` bixel. It crosses the faint ends
    of the row without waiting, and spends that time where it is parked.
    """
    widths_mm = np.diff(rows.x_edges_mm)
    crossing_mu = np.append(0, widths_mm[:-1] * mu_per_mm(machine))
    first = bright.argmax(axis=1)[:, None]
    columns = np.arange(len(widths_mm))

    gap_mm = machine.mlc.dosimetric_gap_mm + machine.mlc.min_gap_mm
    waits_mu = bright * _MOST_WAIT_LEAK * rows.max_mu * widths_mm / gap_mm
    waits_mu[columns <= first] = np.inf
    closing_mu = earliest_closing(open_mu, crossing_mu, Coupling.NEST, True, waits_mu)

    # The closing times of a row that never waits, which are moved to meet its first bright bixel.
    unhindered_mu = np.cumsum(crossing_mu + np.diff(open_mu, axis=1, prepend=0).clip(0), axis=1)
    delay_mu = np.take_along_axis(closing_mu - unhindered_mu, first, axis=1)
    return np.where(columns < first, unhindered_mu + delay_mu, closing_mu)
