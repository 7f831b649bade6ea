"""Measures of a planned beam: its segments, its tongue-and-groove index and its dose rate."""

from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats, Ints
from mlc_model.decomposition import tongue_groove_index
from mlc_model.openings import row_openings
from mlc_model.plan import STILL_MM, Beam
from simulator.axis_limits import axis_limits

NOMINAL_BIXEL_MM = 10.0
"""The bixel width that TGI is counted in where there is no map."""


class SegmentSpans(NamedTuple):
    """Each segment's MU, and the control points at which it starts and ends."""

    mu: Floats
    first_point: Ints
    last_point: Ints


def segments(beam: Beam) -> SegmentSpans:
    """Return the segments of a static beam: the runs of MU through one unchanged aperture."""
    on = np.flatnonzero(beam.beam_on)
    if not len(on):
        return SegmentSpans(np.zeros(0), on, on)
    changed = (np.abs(np.diff(beam.axes(on), axis=0)) > STILL_MM).any(axis=1)
    first = on[np.append(True, changed)]
    last = on[np.append(changed, True)] + 1
    return SegmentSpans(beam.mu[last] - beam.mu[first], first, last)


def segment_count(beam: Beam) -> int | None:
    """Return NS, the fixed apertures delivered with the beam on; None for a dynamic beam."""
    return None if beam.is_dynamic else len(segments(beam).mu)


def beam_tgi(beam: Beam, x_edges_mm: Floats | None) -> float | None:
    """Return TGI in MU over bixels with those edges, or nominal ones; None for a dynamic beam."""
    if beam.is_dynamic:
        return None
    mu, points, _ = segments(beam)
    openings = row_openings(beam)
    ends_mm = openings.left_mm[points], openings.right_mm[points]
    if x_edges_mm is None or beam.leaf_axis != "x":
        left, right = (end / NOMINAL_BIXEL_MM for end in ends_mm)
    else:
        left, right = (np.interp(end, x_edges_mm, np.arange(len(x_edges_mm))) for end in ends_mm)
    return tongue_groove_index(mu, left, right)


def lowest_dose_rate_mu_min(beam: Beam, machine: Machine) -> float | None:
    """Return the dose rate of the step in which the axes, or the plan's own pace, slow it most.

    A beam that gives no MU has none.
    """
    on, machine = beam.beam_on, machine.for_beam(beam)
    if not on.any():
        return None
    step_mu = np.diff(beam.mu)[on]
    travel = np.abs(np.diff(beam.all_axes(), axis=0))[on]
    seconds = (travel / axis_limits(beam, machine).speed).max(axis=1)
    seconds = np.maximum(seconds, 60 * step_mu / machine.beam.ceilings_mu_min(beam)[on])
    if beam.time_s is not None:
        seconds = np.maximum(seconds, np.diff(beam.time_s)[on])
    return float((60 * step_mu / seconds).min())
