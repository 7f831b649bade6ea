"""`max_mu` and `max_beam_mu`: as penalties during a round, and as a repair at its end."""

from collections.abc import Sequence

import numpy as np

from mlc_model.arrays import Floats, Ints
from sequencers.direct.dose.beam_motion import BeamMotion
from sequencers.direct.dose.penalties import Penalty, SquaredExcess

_STIFFNESS = 30.0
"""The first cost of twice the MU allowed, as a multiple of the objective's scale."""

_AIM_MARGIN_SHARE = 5e-4
_REPAIR_MARGIN_SHARE = 1e-4
"""The penalty aims, and the repair ends, these shares below a limit. Plan files round MU."""


class MuLimits:
    """The limits on the MU of all sectors together and of each. A fixed beam is one sector."""

    def __init__(
        self, sectors: int, max_mu: float | None, max_sector_mu: float | None, scale_gy2: float
    ) -> None:
        # Each limit holds for the sum of every group, and names the group of each sector.
        limits = [(np.arange(sectors), max_sector_mu), (np.zeros(sectors, np.int64), max_mu)]
        self._limits = [(groups, most_mu) for groups, most_mu in limits if most_mu is not None]
        self._penalties = []
        for groups, most_mu in self._limits:
            rows = (np.unique(groups)[:, None] == groups).astype(np.float64)
            stiffness = _STIFFNESS * scale_gy2 / (len(rows) * most_mu**2)
            margin_mu = _AIM_MARGIN_SHARE * most_mu
            self._penalties.append(Penalty(rows, most_mu - margin_mu, stiffness, margin_mu))

    def begin_round(self, beams: Sequence[BeamMotion]) -> SquaredExcess:
        """Return the penalty on the MU of the sectors, for a round that starts at these beams."""
        return SquaredExcess(self._penalties, sector_mu(beams))

    def end_round(self, beams: Sequence[BeamMotion]) -> None:
        """Adjust the penalties after a round that ended at these beams."""
        for penalty in self._penalties:
            penalty.end_round(sector_mu(beams))

    def repaired(self, beams: Sequence[BeamMotion]) -> list[BeamMotion]:
        """Return the beams without the MU beyond a limit, as far as their points can spare them."""
        firsts = np.cumsum([0, *(beam.motion.sectors for beam in beams)])
        sector = np.concatenate([first + b.sector for first, b in zip(firsts, beams, strict=False)])
        mu = np.concatenate([beam.motion.mu for beam in beams])
        least_mu = np.concatenate([beam.least_mu for beam in beams])
        for groups, most_mu in self._limits:
            mu = _capped(mu, least_mu, groups[sector], most_mu * (1 - _REPAIR_MARGIN_SHARE))
        parts = np.split(mu, np.cumsum([beam.motion.points for beam in beams])[:-1])
        return [beam.with_mu(own) for beam, own in zip(beams, parts, strict=True)]


def sector_mu(beams: Sequence[BeamMotion]) -> Floats:
    """Return the MU of each sector of each beam."""
    return np.concatenate([np.bincount(beam.sector, beam.motion.mu) for beam in beams])


def _capped(mu: Floats, least_mu: Floats, group: Ints, most_mu: float) -> Floats:
    spare_mu = mu - least_mu
    excess_mu = np.bincount(group, mu) - most_mu
    taken_share = (excess_mu / np.maximum(np.bincount(group, spare_mu), 1e-12)).clip(0, 1)
    return mu - taken_share[group] * spare_mu
