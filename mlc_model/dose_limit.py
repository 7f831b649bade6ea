"""Figures of a structure's dose, such as D95, and limits on them."""

import re
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats

DOSE_VOLUME_KEY = re.compile(r"d(100|[1-9]?[0-9])_(min|max)_gy")
"""A limit on the dose to a whole percent of the volume, as in `d95_min_gy`."""


def hottest_voxels(percent: int, voxels: int) -> int:
    """Return the fewest of so many voxels that make up that percent of them, and at least one."""
    return max(1, -(-percent * voxels // 100))


def dose_at_volume_gy(dose_gy: Floats, percent: int) -> float:
    """Return D95 and its like: the highest dose that at least that percent of the voxels get.

    Voxels count alike, and nothing is interpolated. D100 is the minimum and D0 the maximum.
    """
    rank = len(dose_gy) - hottest_voxels(percent, len(dose_gy))
    return float(np.partition(dose_gy, rank)[rank])


class DoseLimit(NamedTuple):
    """A limit of `gy` under its `key`: `min_gy`, `max_gy`, `mean_gy` or a `DOSE_VOLUME_KEY`."""

    key: str
    gy: float

    @property
    def is_lower(self) -> bool:
        """Whether the dose must be at least `gy`, and not at most."""
        return self.key.endswith("min_gy")

    @property
    def is_dose_volume(self) -> bool:
        """Whether the key names a percent of the volume."""
        return DOSE_VOLUME_KEY.fullmatch(self.key) is not None

    @property
    def volume_percent(self) -> int | None:
        """The volume at which the limit stands on a dose-volume histogram; None for a mean."""
        if named := DOSE_VOLUME_KEY.fullmatch(self.key):
            return int(named[1])
        return {"min_gy": 100, "max_gy": 0, "mean_gy": None}[self.key]

    def measured_gy(self, dose_gy: Floats) -> float:
        """Return the figure that is limited, from the dose in each voxel of a structure."""
        percent = self.volume_percent
        return float(dose_gy.mean()) if percent is None else dose_at_volume_gy(dose_gy, percent)

    def excess_gy(self, measured_gy: float) -> float:
        """Return by how much that figure misses the limit; below 0 it has room."""
        return self.gy - measured_gy if self.is_lower else measured_gy - self.gy
