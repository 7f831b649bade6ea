"""Flags that several commands share, and their translation into library options."""

import os
import sys
from collections.abc import Callable, Iterable
from functools import cache, wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from mlc_io.input_guard import note_inputs, note_outputs
from mlc_model.errors import InputError, located
from mlcsim.cli.help_groups import MAP_HEADING

if TYPE_CHECKING:
    from verifier.criteria import Criteria

_COMPILING = (
    "mlcsim: compiling the fast loops that this command needs, for up to 20 s. They are kept for "
    "next time, and 'mlcsim compile' does all of them at once"
)
_MACHINE_HELP = "A name from 'mlcsim machines', or a profile file."

Map = Annotated[Path, Argument(metavar="MAP", help="A map file, or a plan whose fluence to take.")]
Maps = Annotated[
    list[Path],
    Argument(
        metavar="MAP",
        help="Map files, a matRad workspace, or a plan whose fluence to take. Each map is a beam.",
    ),
]
Machine = Annotated[str, Option("--machine", "-m", metavar="M", help=_MACHINE_HELP)]
OptionalMachine = Annotated[str | None, Option("--machine", "-m", metavar="M", help=_MACHINE_HELP)]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a profile value: mlc.max_speed_mm_s=20."),
]
Criterion = Annotated[
    list[str] | None,
    Option(
        "--criterion", metavar="KEY=VALUE", help="Change a pass criterion: planar_gamma_percent=2."
    ),
]
Strict = Annotated[bool, Option("--strict", help="Fail unless the fluence is on target.")]
MethodOption = Annotated[
    list[str] | None,
    Option("--option", metavar="KEY=VALUE", help="Any option of the method; see docs/methods.md."),
]
Levels = Annotated[int | None, Option(metavar="L", help="Round the map to this many levels.")]
Objective = Annotated[
    str | None, Option(metavar="WHAT", help="For exact methods: lexicographic, segments or time.")
]
TimeLimit = Annotated[float | None, Option(metavar="S", help="Seconds that a search may take.")]
Seed = Annotated[int | None, Option(metavar="N", help="Seed for anything random.")]
Energy = Annotated[
    str | None, Option(metavar="E", help="The beam's energy, such as 6X, 15X or 10FFF.")
]
FixedDoseRate = Annotated[
    bool,
    Option(
        "--fixed-dose-rate", help="Let every step be made at the dose rate that the plan states."
    ),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
ReportFile = Annotated[Path | None, Option(metavar="FILE.html", help="Write an HTML report.")]

ControlPoints = Annotated[
    Path | None,
    Option(metavar="FILE.csv", help="Write a table of the control points, or segments."),
]

MapFlags = dict[str, Any]

_MAP_FLAGS: dict[str, tuple[Any, str, str]] = {
    "bixel_mm": (float, "MM", "Bixel size. [default: 10 for a matrix, 2.5 for a plan]"),
    "max_mu": (float, "MU", "Scale the map so that this is its largest value."),
    "map": (str, "WHICH", "Which of a file's maps: a number, a name, all or joined."),
    "outside": (float, "VALUE", "A value that marks cells outside the beam."),
    "labels": (str, "WHERE", "Where a table has labels: top, left, both or none."),
    "decimal": (str, "MARK", "The decimal mark, '.' or ','."),
    "gantry": (list[str], "DEG", "The gantry angle of each map, as in 0,72,144, or one for all."),
    "collimator": (list[str], "DEG", "The collimator angle in whose axes each map is drawn."),
    "origin": (list[str], "X,Y", "The centre of a map's first bixel in mm; once, or for each map."),
}


def reads_maps(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags that describe a map file, gathered in its first parameter."""

    @wraps(command)
    def with_flags(**values: Any) -> None:
        command({name: values.pop(name) for name in _MAP_FLAGS}, **values)

    parameters = list(signature(command).parameters.values())[1:]
    for name, (kind, metavar, text) in _MAP_FLAGS.items():
        flag = Option(
            f"--{name.replace('_', '-')}", metavar=metavar, help=text, rich_help_panel=MAP_HEADING
        )
        parameters.append(
            Parameter(
                name, Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, flag]
            )
        )
    with_flags.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {each.name: each.annotation for each in parameters}
    return with_flags


def assignments(texts: Iterable[str] | None) -> dict[str, Any]:
    """Return the table that repeated KEY=VALUE flags spell."""
    from mlc_io.toml_file import parse_assignments

    return parse_assignments(texts or ())


def given(**values: Any) -> dict[str, Any]:
    """Return the flags that the user gave."""
    return {key: value for key, value in values.items() if value is not None}


def protect_inputs(inputs: Iterable[Path | str | None], outputs: Iterable[Path | None]) -> None:
    """Name a command's files to the guard, so that a clash is found before any work is done.

    Whatever else it reads in this process, such as the profile that another extends, joins them.
    """
    note_inputs(inputs)
    note_outputs(outputs)


@cache
def announce_compiling() -> None:
    """Tell the user, if it comes to that, why this run is slow. It is said at most once."""
    from mlc_model.compile_watch import while_compiling
    from mlc_model.compiled import on_compile
    from mlcsim.cli.terminal import compiling_bar

    # A study's workers inherit this pipe, and only the process that gets its one byte speaks.
    token, writer = os.pipe()
    os.write(writer, b"!")
    os.close(writer)

    def tell() -> None:
        if os.read(token, 1):
            print(_COMPILING, file=sys.stderr, flush=True)

    on_compile(tell)
    while_compiling(compiling_bar)


def criteria(texts: Iterable[str] | None, strict: bool = False) -> "Criteria":
    """Return the pass criteria that the --criterion and --strict flags spell."""
    from verifier.criteria import Criteria

    with located("--criterion"):
        table = assignments(texts)
        parsed = Criteria.parse(table)
        if strict and "require_on_target" in table and not parsed.require_on_target:
            raise InputError("require_on_target=false contradicts --strict; give one of them")
    return parsed.strict() if strict else parsed
