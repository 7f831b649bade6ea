"""The command `check`."""

import json
import os
import shlex
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from mlc_model.errors import InputError, located
from mlcsim.cli import flags
from mlcsim.cli.terminal import json_text, verdict

if TYPE_CHECKING:
    from mlcsim.check.cases import Case
    from mlcsim.check.search import CheckResult, Failure

_SUBJECT, _CASES = "The sequencer", "The cases"
_TIMEOUT_S = 3.0
_MATRIX_EXAMPLES, _FIELD_EXAMPLES = 300, 100


def check(
    function: Annotated[
        str | None, Argument(metavar="[MODULE:FUNCTION]", help="The Python function to test.")
    ] = None,
    command: Annotated[
        str | None,
        Option(
            metavar="PROGRAM",
            rich_help_panel=_SUBJECT,
            help="Test a program; see docs/checking.md.",
        ),
    ] = None,
    dynamic: Annotated[
        bool,
        Option(
            "--dynamic",
            rich_help_panel=_SUBJECT,
            help="It takes a map and a machine, and returns a plan.",
        ),
    ] = False,
    icc: Annotated[
        bool,
        Option("--icc", rich_help_panel=_SUBJECT, help="It claims to avoid interleaf collisions."),
    ] = False,
    min_mu: Annotated[
        bool, Option("--min-mu", rich_help_panel=_SUBJECT, help="It claims the least TNMU.")
    ] = False,
    min_ns: Annotated[
        bool,
        Option(
            "--min-ns", rich_help_panel=_SUBJECT, help="It claims the fewest segments for its MU."
        ),
    ] = False,
    examples: Annotated[
        int | None,
        Option(
            min=1,
            metavar="N",
            rich_help_panel=_CASES,
            help="Random cases after the tiny ones: 300, or 100 if dynamic.",
        ),
    ] = None,
    timeout: Annotated[
        float, Option(min=0.01, max=1e6, metavar="S", help="When a call counts as hung.")
    ] = _TIMEOUT_S,
    matrix: Annotated[
        str | None,
        Option(metavar="ROWS", rich_help_panel=_CASES, help="Try just this one: [[1,0],[2,3]]."),
    ] = None,
    machine: Annotated[
        str | None,
        Option("--machine", "-m", metavar="M", help="With --dynamic, only this machine."),
    ] = None,
    overrides: flags.Set = None,
    bixel_mm: Annotated[
        float | None,
        Option(
            min=0.1,
            max=100,
            metavar="MM",
            rich_help_panel=_CASES,
            help="With --dynamic, only this bixel size.",
        ),
    ] = None,
    seed: Annotated[
        int, Option(metavar="N", rich_help_panel=_CASES, help="Seed for the random cases.")
    ] = 0,
    as_json: flags.Json = False,
) -> None:
    """Find the smallest cases on which your sequencer fails.

    The function takes an integer matrix, and returns a Decomposition, or a list of (weight, mask)
    or of (weight, left, right). With --dynamic, it takes a FluenceMap and a Machine, and returns a
    Plan that must break no rule and be on target.
    """
    from mlcsim.check.claims import Claims
    from mlcsim.check.search import search
    from mlcsim.check.subject import SequencerSource, Subject

    if (function is None) == (command is None):
        raise InputError("name either a function, as MODULE:FUNCTION, or a program, with --command")
    claimed = _given({"--icc": icc, "--min-mu": min_mu, "--min-ns": min_ns})
    if dynamic and claimed:
        raise InputError(
            f"{claimed[0]} is for matrices; with --dynamic, the machine sets the rules"
        )
    for_fields = _given({"--machine": machine, "--set": overrides, "--bixel-mm": bixel_mm})
    if for_fields and not dynamic:
        raise InputError(f"{for_fields[0]} needs --dynamic; a matrix has no machine or size")

    if dynamic:
        settings = flags.assignments(overrides)
        cases = _field_cases(matrix, examples, seed, machine, settings, bixel_mm)
    else:
        cases = _matrix_cases(matrix, examples, seed)
    flags.announce_compiling()
    source = SequencerSource(
        function or command or "", is_program=command is not None, dynamic=dynamic
    )
    with Subject(source, Claims(icc, min_mu, min_ns), timeout) as subject:
        outcome = search(subject, cases, shrink=matrix is None)
    if outcome.declined == outcome.tried:
        raise InputError(f"{source.text} declined every case, so nothing was checked")

    again = [function] if function is not None else ["--command", source.text]
    again += ["--dynamic"] if dynamic else claimed
    if timeout != _TIMEOUT_S:
        again += ["--timeout", f"{timeout:g}"]
    result = _result(outcome, again)
    if as_json:
        print(json_text(result), end="")
    else:
        _print_result(result, source.text, "cases" if dynamic else "matrices")
    raise typer.Exit(0 if result["passed"] else 1)


def _given(values: dict[str, Any]) -> list[str]:
    return [flag for flag, value in values.items() if value]


def _matrix_cases(matrix: str | None, examples: int | None, seed: int) -> "Iterable[Case]":
    from mlcsim.check.cases import MatrixCase, matrix_cases
    from sequencers.pipeline.matrix_to_segments import whole_numbers

    if matrix is None:
        return matrix_cases(examples or _MATRIX_EXAMPLES, seed)
    with located("--matrix"):
        return [MatrixCase(whole_numbers(_parsed(matrix)))]


def _field_cases(
    matrix: str | None,
    examples: int | None,
    seed: int,
    machine: str | None,
    settings: dict[str, Any],
    bixel_mm: float | None,
) -> "Iterable[Case]":
    from machine_profiles.lookup import load_machine
    from mlc_model.fluence_map import DEFAULT_BIXEL_MM, check_map_size, checked_matrix
    from mlcsim.check.cases import FieldCase, field_cases

    # A wrong name or setting is the user's mistake, and must not be blamed on the sequencer.
    load_machine(machine or "ideal", settings)
    if matrix is None:
        return field_cases(examples or _FIELD_EXAMPLES, seed, machine, settings, bixel_mm)
    with located("--matrix"):
        values = checked_matrix(_parsed(matrix))
        check_map_size(*values.shape)
    return [FieldCase(values, 1.0, bixel_mm or DEFAULT_BIXEL_MM, machine or "ideal", settings)]


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise InputError("write it as rows in brackets, as in [[1,0],[2,3]]") from None


def _result(outcome: "CheckResult", again: list[str]) -> dict[str, Any]:
    """Return the JSON of a check. The first failure also stands at the top."""
    failures = [_failure(failure, again) for failure in outcome.failures]
    result: dict[str, Any] = {"passed": not failures, "matrices_tried": outcome.tried}
    if failures:
        result |= failures[0]
    return result | {
        "declined": outcome.declined,
        "cut_short": outcome.cut_short,
        "failures": failures,
    }


def _failure(failure: "Failure", again: list[str]) -> dict[str, Any]:
    case = failure.case.to_dict()
    words = list(again)
    if "machine" in case:
        words += ["--machine", case["machine"], "--bixel-mm", f"{case['bixel_mm']:g}"]
        case["set"] = {key: _as_typed(value) for key, value in case["set"].items()}
        for key, value in case["set"].items():
            words += ["--set", f"{key}={value}"]
    return {
        "rule": failure.fault.rule,
        "detail": failure.fault.detail,
        **case,
        "returned": list(failure.fault.returned),
        "reproduce": f'mlcsim check {" ".join(map(_quoted, words))} --matrix "{case["matrix"]}"',
    }


def _as_typed(value: Any) -> str:
    """Return a profile's value as --set takes it."""
    if isinstance(value, bool):
        return str(value).lower()
    return json.dumps(value) if isinstance(value, list | tuple) else str(value)


def _quoted(word: str) -> str:
    if os.name == "posix":
        return shlex.quote(word)
    return f'"{word}"' if " " in word else word


def _print_result(result: dict[str, Any], name: str, cases: str) -> None:
    failures, checked = result["failures"], result["matrices_tried"] - result["declined"]
    if not failures:
        typer.echo(f"{verdict(True)}  {name} has every property on {checked} {cases}")
    else:
        ways = "one way" if len(failures) == 1 else f"{len(failures)} ways"
        typer.echo(f"{verdict(False)}  {name} fails in {ways}")
    if result["declined"]:
        print(f"It declined {result['declined']} more {cases}, which were not checked.")
    if result["cut_short"]:
        print(f"The check stopped after {result['matrices_tried']} {cases}: {result['cut_short']}.")
    for failure in failures:
        print(f"\n{failure['rule']}: {failure['detail']}")
        _print_case(failure)
        if failure["returned"]:
            print("  it returned:", *failure["returned"], sep="\n    ")
        print(f"  to reproduce: {failure['reproduce']}")


def _print_case(failure: dict[str, Any]) -> None:
    if "machine" in failure:
        machine = ", ".join([failure["machine"], *map("=".join, failure["set"].items())])
        print(f"  on the machine {machine}")
        print(f"  for this map, in MU on bixels of {failure['bixel_mm']:g} mm:")
    else:
        print("  on this matrix:")
    rows = [[f"{cell:g}" for cell in row] for row in failure["matrix"]]
    width = max(len(cell) for row in rows for cell in row)
    for row in rows:
        print("   ", *(cell.rjust(width) for cell in row))
