"""Dose goals, as a user states them in Python or in a TOML file."""

import re
from collections.abc import Mapping
from typing import Any, Self

from pydantic import ConfigDict, model_validator

from mlc_io.files import PathLike
from mlc_io.schema import NonNegative, Settings, check_version
from mlc_io.toml_file import read_toml
from mlc_model.dose_limit import DOSE_VOLUME_KEY, DoseLimit
from mlc_model.errors import InputError, located, nearest

FORMAT_VERSION = 1

_DOSE_VOLUME_EXAMPLES = ("d95_min_gy", "d10_max_gy")
_LIKE_DOSE_VOLUME = re.compile(r"[dv]_?\d", re.IGNORECASE)


class Goal(Settings):
    """What is asked of one structure.

    Besides the keys below, a goal takes dose-volume limits at any whole percent: `d95_min_gy` is
    the least dose that 95% of the structure may get, and `d10_max_gy` the most that 10% may reach.

    Attributes:
        dose_gy: The dose to aim at.
        weight: The weight of the squared error from that dose. It is 1 if only a dose is given.
        min_gy, max_gy: Hard limits on the dose in every voxel.
        mean_gy: A hard upper limit on the mean dose.
    """

    # The dose-volume keys are pydantic's extra keys; `_has_known_keys` refuses all others.
    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, NonNegative]

    dose_gy: NonNegative = 0.0
    weight: NonNegative = 0.0
    min_gy: NonNegative | None = None
    max_gy: NonNegative | None = None
    mean_gy: NonNegative | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            raise ValueError(f"it is {table!r:.60}; give a table of keys such as dose_gy")
        for key, value in table.items():
            if key in cls.model_fields:
                continue
            if not DOSE_VOLUME_KEY.fullmatch(str(key)):
                raise ValueError(f"unknown key '{key}'. {_hint(str(key))}")
            if isinstance(value, bool):
                raise ValueError(f"{key} is {value}; give a dose in Gy")
        return {"weight": 1.0, **table} if "dose_gy" in table else table

    @model_validator(mode="after")
    def _asks_for_something(self) -> Self:
        if not self.weight and not self.limits:
            raise ValueError("give a dose_gy, a weight or a limit")
        return self

    @property
    def limits(self) -> dict[str, float]:
        """The limits that are set, by key."""
        limits = {"min_gy": self.min_gy, "max_gy": self.max_gy, "mean_gy": self.mean_gy}
        return {key: gy for key, gy in limits.items() if gy is not None} | self.__pydantic_extra__


Goals = Mapping[str, Goal | Mapping[str, Any]]


def parse_goals(goals: Goals) -> dict[str, Goal]:
    """Validate a goal for each structure."""
    if not isinstance(goals, Mapping) or not goals:
        raise InputError('there are no goals; give some, as in {"target": {"dose_gy": 2}}')
    parsed = {}
    for name, goal in goals.items():
        with located(f"the goal for '{name}'"):
            parsed[str(name)] = goal if isinstance(goal, Goal) else Goal.parse(goal)
    return parsed


def read_goals(path: PathLike) -> dict[str, Goal]:
    """Read dose goals from a TOML file, for `optimize_dose` or `verify`.

    Args:
        path: A file with a table for each structure, such as `[target]` or `[goals.target]`. Its
            keys are those of a goal in `optimize_dose`.

    Returns:
        The goal of each structure, by name.

    Raises:
        InputError: If the file cannot be read, or a goal is not valid.
    """
    with located(path):
        table = read_toml(path)
        check_version(table, FORMAT_VERSION)
        table.pop("format_version", None)
        for heading in ("dose", "goals"):
            if list(table) == [heading] and _holds_only_tables(table[heading]):
                table = table[heading]
        if not table:
            raise InputError("there are no goals; add a table such as [target], with dose_gy = 2")
        for name, goal in table.items():
            if not isinstance(goal, Mapping):
                raise InputError(
                    f"'{name}' stands outside any structure's table. The file holds only goals, "
                    "each under a heading such as [target]"
                )
            # TOML also reads the key d99.5_min_gy as a table, and `Goal` has the remedy for that.
            if goal and _holds_only_tables(goal) and not any(map(_LIKE_DOSE_VOLUME.match, goal)):
                dotted = f"{name}.{next(iter(goal))}"
                raise InputError(
                    f'[{dotted}] is a table within a table. If that is one name, write ["{dotted}"]'
                )
        return parse_goals(table)


def limits_of(goals: Mapping[str, Goal]) -> list[tuple[str, DoseLimit]]:
    """Return each limit of the goals, with the name of its structure."""
    return [
        (structure, DoseLimit(key, gy))
        for structure, goal in goals.items()
        for key, gy in goal.limits.items()
    ]


def prescription_gy(goals: Mapping[str, Goal]) -> float:
    """Return the highest `dose_gy` or, if no goal has one, the highest limit."""
    aim_gy = max((goal.dose_gy for goal in goals.values()), default=0.0)
    return aim_gy or max((limit.gy for _, limit in limits_of(goals)), default=0.0)


def _holds_only_tables(value: Any) -> bool:
    return isinstance(value, Mapping) and all(isinstance(each, Mapping) for each in value.values())


def _hint(key: str) -> str:
    if _LIKE_DOSE_VOLUME.match(key):
        return (
            "A dose-volume limit names a whole percent of the volume from 0 to 100, in lower case, "
            f"as in {' or '.join(_DOSE_VOLUME_EXAMPLES)}"
        )
    return nearest(key, [*Goal.model_fields, *_DOSE_VOLUME_EXAMPLES])
