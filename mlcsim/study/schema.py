"""What a study file may say. docs/studies.md describes each key."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from mlc_io.files import PathLike
from mlc_io.schema import Finite, Positive, Seed, Settings, check_version
from mlc_io.toml_file import flattened, read_toml
from mlc_model.errors import InputError
from mlcsim.scenario.schema import PlanSource, TargetSource
from sequencers.catalogue.options import Options
from simulator.faults import Fault
from verifier.criteria import Criteria

FORMAT_VERSION = 1
MAX_RUNS = 5_000_000
_DEFAULT_RESOLUTION = 1 / 200


class NamedTarget(TargetSource):
    """A map of a study, with the name that its rows of the table get."""

    name: str = ""


class NamedPlan(PlanSource):
    """A plan of a study, or a folder of plans, with the name that its rows of the table get."""

    name: str = ""


class RandomMaps(Settings):
    """Matrices whose cells are uniform from 0 to `levels`."""

    count: Annotated[int, Field(ge=1, le=MAX_RUNS)]
    rows: Annotated[int, Field(ge=1, le=500)] = 15
    columns: Annotated[int, Field(ge=1, le=500)] = 15
    levels: Annotated[int, Field(ge=1, le=10_000)] = 10
    bixel_mm: Positive = 5.0
    seed: Seed = 0


class Threshold(Settings):
    """Search between two values of a key for the one at which the verdict changes."""

    key: str
    low: Finite
    high: Finite
    resolution: Positive | None = None

    @model_validator(mode="after")
    def _ascending(self) -> Self:
        if self.low >= self.high:
            raise ValueError("low must be below high")
        return self

    @property
    def step(self) -> float:
        """How closely the threshold is found."""
        return self.resolution or (self.high - self.low) * _DEFAULT_RESOLUTION


class Study(Settings):
    """Every combination of an input, a machine, a method, the varied values, a fault set and a seed."""

    format_version: int = FORMAT_VERSION
    name: str = ""
    description: str = ""
    targets: tuple[NamedTarget, ...] = ()
    random_maps: RandomMaps | None = None
    plans: tuple[NamedPlan, ...] = ()
    machines: tuple[str, ...] = ()
    overrides: dict[str, Any] = Field(default_factory=dict)
    sequence_for: str | None = None
    methods: Annotated[tuple[str, ...], Field(min_length=1)] = ("auto",)
    levels: int | None = None
    options: Options = Options()
    vary: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(default_factory=dict)
    fault_sets: dict[str, tuple[Fault, ...]] = Field(default_factory=dict)
    seeds: Annotated[tuple[Seed, ...], Field(min_length=1)] = (0,)
    criteria: Criteria = Criteria()
    threshold: Threshold | None = None
    transfer: bool = False
    source: str | None = None
    energy: str | float | None = None
    accept_filter_change: bool = False

    @field_validator("targets", "plans", "machines", "methods", "seeds", mode="before")
    @classmethod
    def _one_stands_for_a_list(cls, value: Any, info: Any) -> Any:
        values = value if isinstance(value, list | tuple) else [value]
        files = info.field_name in ("targets", "plans")
        return [{"file": each} if files and isinstance(each, str) else each for each in values]

    @field_validator("vary", mode="before")
    @classmethod
    def _dotted(cls, value: Any) -> Any:
        return flattened(value) if isinstance(value, dict) else value

    @model_validator(mode="after")
    def _something_to_run(self) -> Self:
        if not (self.targets or self.random_maps or self.plans):
            raise ValueError("there is nothing to run: add [[targets]], [random_maps] or [[plans]]")
        has_maps = bool(self.targets or self.random_maps)
        if not self.machines and (has_maps or self.transfer):
            raise ValueError("the key 'machines' is missing or empty; name at least one")
        if (self.energy is not None or "energy" in self.vary) and not (has_maps or self.transfer):
            raise ValueError("'energy' is for maps and transfers; a replayed plan keeps its own")
        if self.transfer and has_maps and not self.sequence_for:
            raise ValueError("transfer moves plans; for maps, add a 'sequence_for' machine")
        if self.accept_filter_change and not self.transfer:
            raise ValueError("'accept_filter_change' is for a study that has transfer = true")
        if self.source and not self.plans:
            raise ValueError(
                "'source' names the machine of [[plans]]; for maps, use 'sequence_for'"
            )
        if self.threshold and self.threshold.key in self.vary:
            raise ValueError(
                f"'{self.threshold.key}' is searched for a threshold, so take it out of [vary]"
            )
        return self


def read_study(path: PathLike) -> Study:
    """Return a file's study, named after the file unless it names itself."""
    table = read_toml(path)
    check_version(table, FORMAT_VERSION)
    if "machines" not in table and {"target", "plan", "dose"} & set(table):
        raise InputError("this is a scenario; run it with 'mlcsim run'")
    return Study.parse({"name": Path(path).stem, **table})
