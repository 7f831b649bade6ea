"""What calibration concludes about one key, and the statistics that its steps share."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from machine_profiles.machine import Machine
from mlc_model.arrays import Floats

ENOUGH = 5
"""Fewer samples than this are no evidence."""


class Finding(NamedTuple):
    """A key's value and how it was found, or None and why the logs could not tell."""

    key: str
    value: float | None
    basis: str


def value_of(machine: Machine, key: str) -> float:
    """Return the profile's value for a dotted key."""
    return float(reduce(getattr, key.split("."), machine))  # type: ignore[arg-type]


def plateau(values: Floats, within: float = 0.9) -> float | None:
    """Return the typical value among those near the top, or None if there are too few."""
    values = values[values > 0]
    if not len(values):
        return None
    top = values[values >= within * np.quantile(values, 0.97)]
    return float(np.median(top)) if len(top) >= ENOUGH else None


def joined(arrays: Iterable[Floats]) -> Floats:
    """Return the arrays end to end; there may be none."""
    return np.concatenate([np.zeros(0), *arrays])
