"""The options of the sequencing methods. `methods.py` says which method takes which."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field

from mlc_io.schema import Finite, Limit, NonNegative, Positive, Seed, Settings

Objective = Literal["lexicographic", "segments", "time"]


class Options(Settings):
    """Every option, with its default; docs/methods.md describes them."""

    node_budget: Annotated[int, Field(ge=0, le=2**62)] = 400
    objective: Objective = "lexicographic"
    segment_cost: NonNegative = 7.0
    mu_cost: NonNegative = 1.0
    max_tnmu: Positive | None = None
    cutoff: NonNegative | None = None
    """Set by head rotation, never by a user: only plans below this objective are of interest."""
    time_limit_s: Limit = 20.0
    reduce_tgi: bool = True
    rotate: bool = False
    synchronise: bool = False
    compensate: bool = True
    time_s: Finite | None = None
    step_s: Annotated[float, Field(ge=0.01, le=60)] = 1 / 3
    fixed_dose_rate: bool = False
    quickest: bool = False
    max_dose_rate_change_mu_min_s: Positive | None = None
    exposure: Literal["linear", "stepwise"] = "linear"
    effort: Annotated[float, Field(gt=0, le=1000)] = 1.0
    segments: Annotated[int, Field(ge=1, le=1000)] | None = None
    max_control_points: Annotated[int, Field(ge=2)] | None = None
    seed: Seed = 0
    workers: Annotated[int, Field(ge=1, le=1024)] | None = None

    def adjusted(self, **changes: Any) -> Self:
        """Return other values, keeping the record of which options the user gave."""
        return self.model_construct(self.model_fields_set, **{**dict(self), **changes})
