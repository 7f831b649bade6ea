"""What a review keeps of each log, which is a few kilobytes a beam and none of its samples."""

from collections import defaultdict
from datetime import datetime

from mlcsim.logs.judge import JudgedBeam
from mlcsim.logs.rows import BeamRow
from verifier.logs.leaf_health import ErrorByGantry
from verifier.logs.leaf_trends import BeamHealth, MlcHistory
from verifier.logs.resumption import Portion


class Tally:
    """The judged logs so far.

    Attributes:
        imaging_logs: How many held no treatment.
        rows: A row for each beam, or for each log that could not be judged.
        portions: The row of each beam that was matched to a plan.
        copies: For each log that repeats the samples and the time of an earlier one, that one's
            number.
        machines: The names of the profiles that were used, in order.
    """

    def __init__(self) -> None:
        self.imaging_logs = 0
        self.rows: list[BeamRow] = []
        self.portions: dict[Portion, BeamRow] = {}
        self.copies: dict[int, int] = {}
        self.machines: dict[str, None] = {}
        self._originals: dict[tuple[object, ...], int] = {}
        self._beams: dict[str, list[BeamHealth]] = defaultdict(list)
        self._leaves: dict[str, JudgedBeam] = {}
        self._by_gantry: dict[str, ErrorByGantry] = {}

    def add(self, beams: list[JudgedBeam]) -> None:
        """Count the beams of one log."""
        if not beams:
            self.imaging_logs += 1
        elif all(beam.fingerprint for beam in beams):
            first = beams[0].row
            content = (first.logged_at, *(beam.fingerprint for beam in beams))
            if self._originals.setdefault(content, first.log) != first.log:
                self.copies[first.log] = self._originals[content]
        for beam in beams:
            row, mlc = beam.row, beam.mlc
            self.rows.append(row)
            if beam.portion:
                self.portions[beam.portion] = row
            if beam.machine:
                self.machines[beam.machine] = None
            if mlc and beam.health and beam.by_gantry:
                self._beams[mlc].append(BeamHealth(row.log, row.logged_at, beam.health))
                self._leaves[mlc] = beam
                earlier = self._by_gantry.get(mlc)
                self._by_gantry[mlc] = earlier.plus(beam.by_gantry) if earlier else beam.by_gantry

    def portions_in_time(self) -> list[Portion]:
        """Return the portions of all logs but the copies."""
        originals = (portion for portion in self.portions if portion.log not in self.copies)
        return sorted(originals, key=lambda portion: in_time(portion.time, portion.log))

    def histories(self) -> tuple[MlcHistory, ...]:
        """Return the beams of each MLC in order of time."""
        return tuple(
            MlcHistory(
                mlc,
                self._leaves[mlc].leaves,
                sorted(beams, key=lambda beam: in_time(beam.time, beam.log)),
                self._by_gantry[mlc],
                self._leaves[mlc].vendor_names,
            )
            for mlc, beams in self._beams.items()
        )


def in_time(time: datetime | None, log: int) -> tuple[datetime, int]:
    """Return a key that sorts by time, with the undated last and in the order of their names."""
    return time or datetime.max, log
