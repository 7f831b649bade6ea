"""Calls into pylinac."""

import time
from typing import Any

import numpy as np
from pylinac.log_analyzer import load_log


def leaf_positions(path: str) -> Any:
    """Return actual positions as [sample, leaf] in mm: bank A, then bank B, each counted outwards."""
    leaves = load_log(path, exclude_beam_off=False).axis_data.mlc.leaf_axes
    return 10 * np.column_stack([leaves[number].actual for number in sorted(leaves)])


def read_and_map_s(path: str) -> float:
    """Return the least time, of three, to read a log and compute its actual fluence at 1 mm."""
    times = []
    for _ in range(3):
        started = time.perf_counter()
        load_log(path).fluence.actual.calc_map(resolution=1.0)
        times.append(time.perf_counter() - started)
    return min(times)
