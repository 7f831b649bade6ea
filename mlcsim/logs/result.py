"""What a review found. The reports read this, and `LogReview` adds the ways to write it."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

from mlcsim.logs.finding import LogFile
from mlcsim.logs.rows import BeamRow, Status
from verifier.criteria import Criteria
from verifier.logs.leaf_trends import LeafFinding, MlcHistory
from verifier.logs.plan_library import PlanFile

REVIEW_VERSION = 1


class FractionLogs(NamedTuple):
    """The logs of one fraction of a plan, in order of time and without copies."""

    plan: PlanFile
    logs: tuple[LogFile, ...]


@dataclass(frozen=True, eq=False, repr=False)
class ReviewResult:
    """The values of a review, which `LogReview` describes."""

    rows: tuple[BeamRow, ...]
    logs: int
    imaging_logs: int
    findings: tuple[LeafFinding, ...]
    histories: tuple[MlcHistory, ...]
    criteria: Criteria
    notes: tuple[str, ...]
    has_names: bool
    machines: tuple[str, ...] = ()
    plans: tuple[PlanFile, ...] | None = None
    fractions: tuple[FractionLogs, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        """Whether there is a treatment beam, every log could be judged, and every beam passed."""
        return bool(self.rows) and all(row.passed for row in self.rows)

    @property
    def counts(self) -> dict[str, int]:
        """The number of rows with each status."""
        counted = Counter(row.status for row in self.rows)
        return {status.value: counted[status] for status in Status}

    def to_dict(self) -> dict[str, Any]:
        """Return the review as JSON values, as the command line prints it."""
        plans = [{"plan": p.number, "label": p.label, "uid": p.uid} for p in self.plans or ()]
        return {
            "format_version": REVIEW_VERSION,
            "passed": self.passed,
            "logs": self.logs,
            "imaging_logs": self.imaging_logs,
            "counts": self.counts,
            "leaf_findings": [finding.to_dict() for finding in self.findings],
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "criteria": self.criteria.to_dict(),
            "plans": plans,
            "beams": [row.to_dict() for row in self.rows],
        }
