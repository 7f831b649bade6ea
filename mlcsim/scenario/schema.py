"""What a scenario file may say. docs/scenarios.md describes each key."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from mlc_io.files import PathLike
from mlc_io.maps.options import MapOptions
from mlc_io.schema import Positive, Seed, Settings, check_version
from mlc_io.toml_file import overlaid, read_toml
from mlc_model.errors import InputError
from mlcsim.scenario.expectations import Expectations
from sequencers.catalogue.options import Options
from simulator.faults import Fault
from verifier.criteria import Criteria

FORMAT_VERSION = 1


class TargetSource(MapOptions):
    """A map in a file, or written out as rows of numbers."""

    file: str | None = None
    values: list[Any] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.file is None) == (self.values is None):
            raise ValueError("give either file or values")
        return self


class PlanSource(Settings):
    """A plan file, which of its beams to take, and how to read them, as for `read_plan`."""

    file: str
    beams: tuple[int, ...] = ()
    fraction_groups: tuple[int, ...] = ()
    mu: Positive | dict[int, Positive] | None = None
    as_segments: bool = False


class DoseSource(Settings):
    """A dose case from a file or the built-in phantom, its goals, and how to deliver it."""

    file: str | None = None
    phantom_beams: int | None = None
    goals: dict[str, Any] = Field(default_factory=dict)
    max_mu: Positive | None = None
    max_beam_mu: Positive | None = None
    synchronise: bool = True
    out_and_back: bool = False
    arc: bool = False
    method: Literal["convex", "direct"] = "convex"
    segments: int | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.file is None) == (self.phantom_beams is None):
            raise ValueError("give either file or phantom_beams")
        return self


class Scenario(Settings):
    """A target to sequence or a plan to replay, a machine, and what is expected of the result."""

    format_version: int = FORMAT_VERSION
    name: str = ""
    description: str = ""
    machine: str | None = None
    overrides: dict[str, Any] = Field(default_factory=dict)
    sequence_for: str | None = None
    target: TargetSource | None = None
    plan: PlanSource | None = None
    dose: DoseSource | None = None
    method: str = "auto"
    levels: int | None = None
    options: Options = Options()
    faults: tuple[Fault, ...] = ()
    seed: Seed = 0
    criteria: Criteria = Criteria()
    expect: Expectations = Expectations()
    transfer: bool = False
    source: str | None = None
    energy: str | Positive | None = None
    accept_filter_change: bool = False
    delivered_plan: bool = False

    @model_validator(mode="before")
    @classmethod
    def _file_names_stand_for_tables(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        named = {
            key: {"file": table[key]}
            for key in ("target", "plan")
            if isinstance(table.get(key), str)
        }
        return {**table, **named}

    @model_validator(mode="after")
    def _one_job(self) -> Self:
        if not (self.target or self.plan or self.dose):
            raise ValueError("there is nothing to run: add a [target], a [plan] or a [dose]")
        if self.target and self.dose and not self.plan:
            raise ValueError("a plan is made from a [target] or from a [dose]; remove one")
        if not (self.machine or self.plan):
            raise ValueError("the key 'machine' is missing; add it above the first [table]")
        unused = self.model_fields_set & {"method", "levels", "options", "sequence_for"}
        if self.plan and self.target and not self.transfer:
            unused -= {"levels"}
        if self.transfer and self.options.model_fields_set == {"fixed_dose_rate"}:
            unused -= {"options"}
        if self.plan and unused:
            raise ValueError(f"a [plan] is replayed as it is, so remove '{min(unused)}'")
        if self.plan and self.energy is not None and not self.transfer:
            raise ValueError("a [plan] is replayed at its own energy, so remove 'energy'")
        unused -= {"sequence_for"}
        if self.dose and unused:
            raise ValueError(f"a [dose] is optimised by its own keys, so remove '{min(unused)}'")
        return self

    @model_validator(mode="after")
    def _a_plan_to_move(self) -> Self:
        if self.transfer and not (self.plan or self.sequence_for):
            raise ValueError("transfer needs a [plan], or a 'sequence_for' machine to make one for")
        if self.transfer and not self.machine:
            raise ValueError("transfer needs the key 'machine', to move the plan to")
        if self.accept_filter_change and not self.transfer:
            raise ValueError("'accept_filter_change' is for a plan that has transfer = true")
        if self.source and not self.plan:
            raise ValueError(
                "'source' names the machine of a [plan]; for a map, use 'sequence_for'"
            )
        if self.source and self.target and not self.transfer:
            raise ValueError("the [plan] is judged against the [target], so remove 'source'")
        return self


def read_scenario(path: PathLike, criteria: Mapping[str, Any] | None = None) -> Scenario:
    """Return a file's scenario, named after the file unless it names itself.

    `criteria` take the place of the same keys in the file's [criteria].
    """
    table = read_toml(path)
    check_version(table, FORMAT_VERSION)
    if "machines" in table and {"targets", "plans", "random_maps"} & set(table):
        raise InputError("this is a study; run it with 'mlcsim study'")
    if criteria:
        table = overlaid(table, {"criteria": criteria})
    return Scenario.parse({"name": Path(path).stem, **table})
