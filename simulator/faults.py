"""Faults of a machine, as a scenario states them."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from mlc_io.schema import NonNegative, Settings
from mlc_model.errors import located

Kind = Literal[
    "slow_leaf",
    "stuck_leaf",
    "leaf_offset",
    "bank_offset",
    "noise",
    "backlash",
    "droop",
    "interruption",
]

_LEAF = ("pair", "bank", "layer")
KEYS_OF: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "slow_leaf": (("speed_mm_s",), (*_LEAF, "at_percent")),
    "stuck_leaf": ((), (*_LEAF, "at_percent")),
    "leaf_offset": (("mm",), _LEAF),
    "bank_offset": (("mm",), ("bank", "layer")),
    "noise": (("mm",), _LEAF),
    "backlash": (("mm",), _LEAF),
    "droop": (("percent",), ("at_percent",)),
    "interruption": (("duration_s",), ("at_percent",)),
}
"""The keys that each kind needs, and those that it may have."""


class Fault(Settings):
    """One fault, which affects every beam. docs/scenarios.md describes the kinds."""

    kind: Kind
    pair: Annotated[int, Field(ge=1)] | None = None
    bank: Literal["left", "right"] = "right"
    layer: Annotated[int, Field(ge=1, le=2)] = 1
    at_percent: Annotated[float, Field(ge=0, lt=100)] | None = None
    speed_mm_s: NonNegative = 0.0
    mm: Annotated[float, Field(ge=-50, le=50)] = 0.0
    percent: Annotated[float, Field(ge=0, le=99)] = 0.0
    duration_s: Annotated[float, Field(ge=0, le=3600)] = 0.0

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        needed, optional = KEYS_OF[self.kind]
        for key in sorted(set(needed) - self.model_fields_set):
            raise ValueError(f"a fault of the kind '{self.kind}' needs {key}")
        for key in sorted(self.model_fields_set - {"kind", *needed, *optional}):
            raise ValueError(
                f"a fault of the kind '{self.kind}' has no {key}; it takes {', '.join(needed + optional)}"
            )
        if self.mm < 0 and not self.kind.endswith("offset"):
            raise ValueError(f"the size of {self.kind} cannot be negative")
        return self


Faults = Sequence[Fault | Mapping[str, Any]]


def parse_faults(faults: Faults) -> list[Fault]:
    """Validate a list of faults."""
    parsed = []
    for number, fault in enumerate([faults] if isinstance(faults, Mapping) else faults, 1):
        with located(f"fault {number}"):
            parsed.append(fault if isinstance(fault, Fault) else Fault.parse(fault))
    return parsed
