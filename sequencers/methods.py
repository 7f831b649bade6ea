"""The table of sequencing methods, and which of them a machine allows."""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mlc_model.errors import InputError, nearest
from sequencers.options import Options


@dataclass(frozen=True)
class Method:
    """A method's abilities. `entry` is `module:function`, imported on first use.

    A static function takes `(matrix, icc, options)` and returns a Decomposition. A dynamic one
    takes `(rows, machine, options)` and returns a Trajectory.
    """

    name: str
    entry: str
    icc: bool = True
    dynamic: bool = False
    options: tuple[str, ...] = ()

    def load(self) -> Callable[..., Any]:
        module, function = self.entry.split(":")
        return getattr(importlib.import_module(module), function)

    def checked_options(self, given: Mapping[str, Any]) -> Options:
        """Validate options, refusing those that this method would ignore."""
        options = Options.parse({key: value for key, value in given.items() if value is not None})
        for key in sorted(options.model_fields_set - {*self.options, *_ANY_METHOD}):
            takers = ", ".join(method.name for method in BUILT_IN if key in method.options)
            raise InputError(f"the method '{self.name}' has no option {key}; it is for {takers}")
        return options


_ANY_METHOD = ("seed", "workers")

BUILT_IN = (
    Method("kalinowski", "sequencers.static.kalinowski:kalinowski", options=("node_budget",)),
    Method("sweep", "sequencers.static.sweep:sweep"),
)


def find_method(name: str) -> Method:
    """Return a method by name."""
    known = {method.name: method for method in BUILT_IN}
    key = str(name).strip().lower().replace("_", "-")
    if key not in known:
        raise InputError(f"there is no method '{name}'. {nearest(key, ['auto', *known])}")
    return known[key]


def obstacle(method: Method, icc: bool, dynamic: bool) -> str | None:
    """Say why a machine with or without ICC and moving leaves cannot use the method."""
    if icc and not method.icc:
        return "it cannot honour the interleaf collision constraint"
    if method.dynamic and not dynamic:
        return "it moves leaves with the beam on, and only static segments are possible here"
    return None


def require_usable(method: Method, icc: bool, dynamic: bool) -> None:
    """Refuse a method that cannot honour the rules, naming those that can."""
    if reason := obstacle(method, icc, dynamic):
        usable = ", ".join(other.name for other in BUILT_IN if not obstacle(other, icc, dynamic))
        raise InputError(f"the method '{method.name}' cannot be used: {reason}. Use {usable}")
