"""The table of sequencing methods, and which of them a machine allows."""

import pkgutil
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from mlc_model.errors import InputError, nearest
from sequencers.catalogue.options import Options


@dataclass(frozen=True)
class Method:
    """A method's abilities. `entry` is `module:function`, imported on first use.

    A static function takes `(matrix, icc, options)` and returns a Decomposition. A dynamic one
    takes `(rows, machine, options)` and returns a Trajectory. A `direct` one takes
    `(problem, options)` and returns a Candidate. `icc` says that the method can honour ICC, and
    `dynamic` that it needs leaves which move with the beam on.
    """

    name: str
    entry: str
    icc: bool = True
    dynamic: bool = False
    options: tuple[str, ...] = ()
    plugin: bool = False
    direct: bool = False

    @property
    def proves(self) -> bool:
        """Return whether the method searches for a proven optimum of a chosen objective."""
        return "objective" in self.options

    def load(self) -> Callable[..., Any]:
        """Import the method's function, and return it."""
        return pkgutil.resolve_name(self.entry)

    def checked_options(self, given: Mapping[str, Any]) -> Options:
        """Validate options. Refuse those that this method lacks, and warn of idle ones."""
        options = Options.parse({key: value for key, value in given.items() if value is not None})
        foreign = sorted(options.model_fields_set - {*self.options, *_ANY_METHOD})
        if foreign:
            message = f"the method '{self.name}' has no option {foreign[0]}"
            takers = [method.name for method in BUILT_IN if foreign[0] in method.options]
            if takers:
                message += f"; it is for {', '.join(takers)}"
            raise InputError(message)
        for remark in self.idle_options(options):
            warnings.warn(remark, stacklevel=2)
        return options

    def idle_options(self, options: Options) -> list[str]:
        """Return a sentence for each option that was given but cannot change the result."""
        if not self.proves or options.objective == "time":
            return []
        return [
            f'{name} has no effect unless the objective is "time"; it is "{options.objective}"'
            for name in _COSTS
            if name in options.model_fields_set
        ]


_AUTO_TIME_LIMIT_S = 5.0
_ANY_METHOD = ("seed", "workers")

_COSTS = ("segment_cost", "mu_cost")
_PROOF = ("objective", *_COSTS, "max_tnmu", "time_limit_s", "rotate")

BUILT_IN = (
    Method("exact", "sequencers.static.exact.solver:exact", options=(*_PROOF, "reduce_tgi")),
    Method(
        "kalinowski", "sequencers.static.kalinowski:kalinowski", options=("node_budget", "rotate")
    ),
    Method("engel", "sequencers.static.engel:engel", icc=False, options=("rotate",)),
    Method("sweep", "sequencers.static.sweep:sweep", options=("rotate",)),
    Method("xia-verhey", "sequencers.static.xia_verhey:xia_verhey", options=("rotate",)),
    Method("siochi", "sequencers.static.siochi:siochi", options=(*_COSTS, "rotate")),
    Method("taskin", "sequencers.static.taskin:taskin", icc=False, options=(*_PROOF, "reduce_tgi")),
    Method("langer", "sequencers.static.langer:langer", options=_PROOF),
    Method(
        "sliding-window",
        "sequencers.dynamic.sliding_window:sliding_window",
        dynamic=True,
        options=("synchronise", "compensate", "max_control_points"),
    ),
    Method(
        "craft-balvert",
        "sequencers.dynamic.craft_balvert.method:craft_balvert",
        dynamic=True,
        options=(
            "time_s",
            "step_s",
            "fixed_dose_rate",
            "max_dose_rate_change_mu_min_s",
            "compensate",
            "exposure",
            "effort",
            "max_control_points",
        ),
    ),
    Method(
        "lan",
        "sequencers.dose.lan:lan",
        dynamic=True,
        options=("max_tnmu", "compensate", "max_control_points"),
    ),
    Method(
        "direct-aperture",
        "sequencers.direct.aperture:direct_aperture",
        options=("segments", "max_control_points", "quickest"),
        direct=True,
    ),
    Method(
        "direct-dynamic",
        "sequencers.direct.dynamic:direct_dynamic",
        dynamic=True,
        options=("time_s", "max_control_points", "fixed_dose_rate", "quickest"),
        direct=True,
    ),
    Method(
        "best",
        "sequencers.direct.best:best",
        options=("max_control_points", "fixed_dose_rate", "quickest"),
        direct=True,
    ),
)


def find_method(name: str) -> Method:
    """Return a method by name."""
    known = {method.name: method for method in BUILT_IN}
    key = _normal(name)
    if key not in known:
        known = {method.name: method for method in _plugins()} | known
    if key not in known:
        raise InputError(f"there is no method '{name}'. {nearest(key, ['auto', *known])}")
    return known[key]


def _normal(name: str) -> str:
    return str(name).strip().lower().replace("_", "-")


@cache
def _plugins() -> tuple[Method, ...]:
    """Return the static methods that installed packages register. Built-in names come first."""
    from importlib.metadata import entry_points

    points = entry_points(group="mlcsim.sequencers")
    return tuple(
        Method(_normal(p.name), f"{p.module}:{p.attr}", options=("rotate",), plugin=True)
        for p in points
    )


def is_automatic(name: str) -> bool:
    """Return whether a name leaves the choice of the method to mlcsim."""
    return _normal(name) == "auto"


def resolve(
    name: str, given: Mapping[str, Any], icc: bool, dynamic: bool, has_machine: bool = False
) -> tuple[Method, Options]:
    """Return the method that a name or "auto" stands for on such a machine, and its options."""
    automatic = is_automatic(name)
    method = find_method(_automatic(given) if automatic else name)
    if method.direct and not has_machine:
        raise InputError(
            f"the method '{method.name}' fits a map to a machine's head, so it cannot decompose a "
            "bare matrix; use sequence()"
        )
    require_usable(method, icc, dynamic)
    options = method.checked_options(given)
    if automatic and "time_limit_s" not in options.model_fields_set:
        options = options.adjusted(time_limit_s=_AUTO_TIME_LIMIT_S)
    return method, options


def _automatic(given: Mapping[str, Any]) -> str:
    """Return the proven-optimal method, unless an option says that the user wants another."""
    if given.get("time_s") is not None:
        return "craft-balvert"
    if given.get("segments") is not None:
        return "direct-aperture"
    return "sliding-window" if given.get("synchronise") else "exact"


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
