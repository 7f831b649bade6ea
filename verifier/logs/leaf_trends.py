"""Finding the leaves that stand out from their neighbours, or are getting worse, over many beams."""

import string
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from mlc_model.arrays import Floats
from mlc_model.plan import Leaf
from verifier.logs.leaf_health import ErrorByGantry, LeafHealth, Measure, median_of_known
from verifier.logs.steady_rise import LEAST_BEAMS, early_and_recent, latest, rises

HOLDS = "holds"
_LEAST_HOLDS = 5
_SPREADS = 6
"""A leaf must differ by this many standard deviations of the healthy leaves, and of its median."""

_SD_PER_MAD = 1.4826


class _Rule(NamedTuple):
    """An excess counts from `least`, and from `share` of the value that is typical of all leaves."""

    unit: str
    least: float
    share: float


_RULES = {
    # At 25 mm/s, a lag of 4 ms is 0.1 mm.
    Measure.LAG: _Rule("ms", least=4.0, share=0.25),
    Measure.OFFSET: _Rule("mm", least=0.2, share=0.5),
    Measure.SCATTER: _Rule("mm", least=0.25, share=2.0),
}


class BeamHealth(NamedTuple):
    """The leaf measures of one beam, with its log's number and time."""

    log: int
    time: datetime | None
    health: LeafHealth


@dataclass(frozen=True, eq=False)
class MlcHistory:
    """The beams of one MLC in order of time, its leaves as in `Beam.axes`, and their errors.

    `vendor_names` are what the maker calls those leaves, or "" where that is not known.
    """

    name: str
    leaves: tuple[Leaf, ...]
    beams: Sequence[BeamHealth]
    by_gantry: ErrorByGantry
    vendor_names: tuple[str, ...] = ()

    def vendor_name(self, column: int) -> str:
        """Return the maker's name for a leaf, or ""."""
        return self.vendor_names[column] if self.vendor_names else ""

    def bank_name(self, layer: int, side: str) -> str:
        """Return a name such as "left bank (B)", or "left bank of layer 2 (proximal B)"."""
        name = f"{side} bank of layer {layer}" if self.leaves[-1].layer > 1 else f"{side} bank"
        first = next(
            k for k, leaf in enumerate(self.leaves) if (leaf.layer, leaf.bank) == (layer, side)
        )
        theirs = self.vendor_name(first).rstrip(string.digits).removesuffix(" leaf ")
        return f"{name} ({theirs})" if theirs else name

    def excess(self, measure: Measure) -> Floats:
        """Return `[beam, leaf]`: each leaf's value less its neighbours'."""
        return np.array([beam.health.excess[measure] for beam in self.beams])


@dataclass(frozen=True)
class LeafFinding:
    """A leaf to look at. Its figures are its excess over its neighbours, in `unit`.

    Attributes:
        mlc: The MLC, by the kind of log and its leaves.
        leaf: The leaf.
        measure: The part of its error that is most plainly amiss: "lag", "offset" or "scatter".
            It is "holds" for a leaf that is named only because it keeps holding the beam; `recent`
            then counts all those holds, and `early` is 0.
        unit: "ms" for a lag, "holds" for holds, or else "mm".
        early: The median over the first tenth of the beams in which it could be measured.
        recent: The same over the last tenth.
        threshold: The excess from which a leaf of this MLC stands out.
        stands_out: Whether `recent` is beyond that threshold.
        getting_worse: Whether the excess has grown steadily, by half of the threshold or more.
        since_log: The number of the log from which it has stood out, if it does.
        since: That log's time, if known.
        vendor_name: The maker's name for the leaf, such as "B28", or "".
    """

    mlc: str
    leaf: Leaf
    measure: str
    unit: str
    early: float
    recent: float
    threshold: float
    stands_out: bool
    getting_worse: bool
    since_log: int | None
    since: datetime | None
    vendor_name: str = ""

    @property
    def leaf_name(self) -> str:
        """The leaf by both its names."""
        return f"{self.leaf} ({self.vendor_name})" if self.vendor_name else str(self.leaf)

    def __str__(self) -> str:
        decimals = 1 if self.unit == "ms" else 2
        early, recent = (
            f"{value:+.{decimals}f} {self.unit}" for value in (self.early, self.recent)
        )
        text = f"{self.leaf_name}: its {self.measure} differs from its neighbours' by {recent}"
        if self.measure == HOLDS:
            text = f"{self.leaf_name}: it fell behind and held the beam {self.recent:.0f} times"
        if self.getting_worse:
            text += f" and is getting worse, from {early} at first"
        if self.since_log is not None:
            text += f"; it has stood out since log {self.since_log}"
        if self.since is not None:
            text += f" ({self.since:%Y-%m-%d})"
        return text

    def to_dict(self) -> dict[str, Any]:
        """Return the finding as JSON values."""
        since = self.since.isoformat(" ") if self.since else None
        return vars(self) | vars(self.leaf) | {"leaf": str(self.leaf), "since": since}


def leaf_findings(history: MlcHistory) -> list[LeafFinding]:
    """Return a finding for each leaf that stands out or is getting worse, with the worst first."""
    plainest: dict[Leaf, tuple[float, LeafFinding]] = {}
    for measure in Measure:
        for steadiness, finding in _findings(history, measure):
            # A lag also shows as an offset in a sweep, and the other way round, but less steadily.
            if finding.leaf not in plainest or steadiness > plainest[finding.leaf][0]:
                plainest[finding.leaf] = steadiness, finding
    findings = [finding for _, finding in plainest.values()]
    findings += [finding for finding in _holding_leaves(history) if finding.leaf not in plainest]
    return sorted(findings, key=lambda finding: -abs(finding.recent) / finding.threshold)


def _holding_leaves(history: MlcHistory) -> Iterator[LeafFinding]:
    """Yield the leaves that keep holding the beam. Holds hide much of such a leaf's error."""
    holds = np.array([beam.health.holds for beam in history.beams])
    for column in np.flatnonzero(holds.sum(axis=0) >= _LEAST_HOLDS).tolist():
        first = history.beams[int(np.argmax(holds[:, column] > 0))]
        yield LeafFinding(
            history.name,
            history.leaves[column],
            measure=HOLDS,
            unit=HOLDS,
            early=0.0,
            recent=float(holds[:, column].sum()),
            threshold=_LEAST_HOLDS,
            stands_out=True,
            getting_worse=False,
            since_log=first.log,
            since=first.time,
            vendor_name=history.vendor_name(column),
        )


def bank_drifts(history: MlcHistory) -> list[str]:
    """Return a sentence for each whole bank that is getting worse, which no neighbour can show."""
    # A bank's lag also shows as an offset of both banks, so the first measure that drifts is told.
    for measure in Measure:
        if drifts := list(_bank_drifts(history, measure)):
            return drifts
    return []


def _bank_drifts(history: MlcHistory, measure: Measure) -> Iterator[str]:
    rule = _RULES[measure]
    by_bank = np.array([beam.health.by_bank[measure] for beam in history.beams]).T
    for bank, values in enumerate(by_bank):
        series = values[~np.isnan(values)]
        if not len(series):
            continue
        early, recent = early_and_recent(series)
        # In sweeps that all go one way, an offset in that direction shows as a lag below zero.
        sign = -1.0 if recent < 0 else 1.0
        grown = abs(recent) - sign * early > max(rule.least, rule.share * abs(early))
        if grown and abs(recent) > abs(early) and rises(sign * series):
            layer, is_right = divmod(bank, 2)
            name = history.bank_name(layer + 1, "right" if is_right else "left")
            yield (
                f"the whole {name} is getting worse: its {measure.name.lower()} has gone from "
                f"{early:z.2f} to {recent:z.2f} {rule.unit} ({history.name})"
            )


def _findings(history: MlcHistory, measure: Measure) -> Iterator[tuple[float, LeafFinding]]:
    """Yield the findings of one measure, each with its recent excess over that excess's spread."""
    excess = history.excess(measure)
    measured = {
        column: rows
        for column in range(len(history.leaves))
        if len(rows := np.flatnonzero(~np.isnan(excess[:, column]))) >= LEAST_BEAMS
    }
    if not measured:
        return
    recent_by_leaf = [np.median(latest(excess[rows, column])) for column, rows in measured.items()]
    typical = median_of_known(np.array([beam.health.typical[measure] for beam in history.beams]))
    rule = _RULES[measure]
    threshold = max(
        rule.least, rule.share * abs(float(typical)), _SPREADS * _spread(np.array(recent_by_leaf))
    )
    for (column, rows), recent in zip(measured.items(), recent_by_leaf, strict=True):
        # An offset is a fault either way, but a leaf with less lag than its neighbours is not.
        sign = -1.0 if measure == Measure.OFFSET and recent < 0 else 1.0
        series = sign * excess[rows, column]
        if sign * recent < threshold / 2:
            continue
        window = len(latest(series))
        spread = _spread(latest(series))
        early = float(np.median(series[:window]))
        stands_out = sign * recent > max(threshold, _SPREADS * spread / np.sqrt(window))
        getting_worse = sign * recent - early > threshold / 2 and rises(series)
        if not (stands_out or getting_worse):
            continue
        since = history.beams[rows[_beyond_since(series, threshold)]] if stands_out else None
        finding = LeafFinding(
            history.name,
            history.leaves[column],
            measure.name.lower(),
            rule.unit,
            early=sign * early,
            recent=float(recent),
            threshold=float(threshold),
            stands_out=bool(stands_out),
            getting_worse=bool(getting_worse),
            since_log=since.log if since else None,
            since=since.time if since else None,
            vendor_name=history.vendor_name(column),
        )
        yield abs(recent) / (spread + 0.01 * threshold), finding


def _spread(values: Floats) -> float:
    """Return a standard deviation that a few wild values do not move."""
    return _SD_PER_MAD * float(np.median(np.abs(values - np.median(values))))


def _beyond_since(series: Floats, threshold: float) -> int:
    """Return the place from which the median of the latest few values has stayed beyond a threshold."""
    window = LEAST_BEAMS
    running = np.median(np.lib.stride_tricks.sliding_window_view(series, window), axis=1)
    within = np.flatnonzero(running <= threshold)
    if not len(within):
        return int(np.argmax(series > threshold))
    return min(int(within[-1]) + window, len(series) - 1)
