"""The base of every validated setting, with errors that name the key and the nearest valid one."""

import dataclasses
import re
import types
import typing
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from mlc_model.errors import InputError, nearest

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Limit = Annotated[float, Field(gt=0)]
"""A positive bound that may be `inf`."""

_COMPOUND_TYPES = (typing.Union, types.UnionType, Annotated, tuple, list, dict)


class Settings(BaseModel):
    """An immutable table of settings that refuses keys it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    other_words: ClassVar[Mapping[str, str]] = {}
    """Patterns of what people may type for a key, each with the dotted key that it means.

    A pattern is sought in an unknown key's last part, in small letters and with underscores.
    """

    @classmethod
    def parse(cls, table: Mapping[str, Any]) -> Self:
        """Validate a table, raising InputError for the first thing wrong with it."""
        try:
            return cls.model_validate(table)
        except ValidationError as error:
            raise InputError(_explain(cls, error)) from None

    @field_validator("*", mode="before")
    @classmethod
    def _truth_is_no_number(cls, value: Any, info: Any) -> Any:
        annotation = cls.model_fields[info.field_name].annotation
        if isinstance(value, bool) and not {bool, Any} & set(_types_in(annotation)):
            raise ValueError("true or false is not a value for this key")
        return value


def check_version(table: Mapping[str, Any], newest: int) -> None:
    """Refuse a file from a later release. A file that states no version is version 1."""
    version = table.get("format_version", 1)
    if str(version).strip().removesuffix(".0") not in map(str, range(1, newest + 1)):
        raise InputError(
            f"format_version is {version!r}, and this mlcsim reads up to {newest}. "
            "Upgrade mlcsim, or correct the version"
        )


def _explain(model: type[Settings], failure: ValidationError) -> str:
    """Return one sentence for the first of pydantic's errors."""
    errors = failure.errors()
    # A misspelt key also leaves the real one missing; the misspelling is the cause.
    error = next((e for e in errors if e["type"] == "extra_forbidden"), errors[0])
    keys = dict(_keys(model, ""))
    parts = [part for part in error["loc"] if isinstance(part, str)]
    if error["type"] == "extra_forbidden":
        key = ".".join(parts)
        in_another_table = [known for known, last in keys.items() if last == parts[-1]]
        word = re.sub(r"[^a-z]+", "_", parts[-1].lower())
        meant = in_another_table or [
            known for pattern, known in model.other_words.items() if re.search(pattern, word)
        ]
        hint = f"Did you mean '{meant[0]}'?" if meant else nearest(key, keys)
        return f"unknown key '{key}'. {hint}"
    # pydantic ends the place with the member of a union that it tried, which is no key.
    while len(parts) > 1 and ".".join(parts) not in keys:
        parts.pop()
    key = ".".join(parts)
    if error["type"] == "missing":
        return f"the key '{key}' is missing; add it"
    reason = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if error["type"] == "model_type":
        reason = f"it should be a table, [{key}]"
    if not key:
        return reason
    if isinstance(error["input"], Mapping) and error["type"] == "value_error":
        return f"{key}: {reason}"
    return f"{key} is {error['input']!r:.80}: {reason}"


def _keys(model: type[BaseModel], prefix: str) -> Iterator[tuple[str, str]]:
    """Yield each dotted key of a model, with its last part."""
    for name, field in model.model_fields.items():
        yield prefix + name, name
        for inner in _types_in(field.annotation):
            if isinstance(inner, type) and issubclass(inner, BaseModel):
                yield from _keys(inner, f"{prefix}{name}.")
            elif dataclasses.is_dataclass(inner):
                yield from ((f"{prefix}{name}.{f.name}", f.name) for f in dataclasses.fields(inner))


def _types_in(annotation: Any) -> Iterator[Any]:
    """Yield the plain types within unions and containers."""
    if typing.get_origin(annotation) in _COMPOUND_TYPES:
        for inner in typing.get_args(annotation):
            yield from _types_in(inner)
    else:
        yield annotation
