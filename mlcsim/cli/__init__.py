"""The command line. Commands import what they need when they run, so that help is quick."""

import atexit
import gc
import os
import sys
import traceback
import warnings
from typing import Annotated

import typer

import mlcsim
from mlc_io.input_guard import guarding_inputs
from mlc_model.errors import InputError
from mlcsim.cli import (
    calibrate,
    check,
    comparisons,
    compile,
    fluence,
    image,
    logs,
    machines,
    optimize,
    scenarios,
    sequence,
    studies,
    transfer,
    verify,
)
from mlcsim.cli.help_groups import GroupedHelp
from mlcsim.name_clashes import name_clash

_TRACEBACK_FLAG = "--traceback"
_BAD_INPUT, _OWN_FAULT = 2, 3

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    scenarios.demo,
    scenarios.run,
    sequence.sequence,
    verify.verify,
    transfer.transfer,
    optimize.optimize,
    fluence.fluence,
    comparisons.compare,
    comparisons.tradeoff,
    studies.study,
    check.check,
    logs.log,
    image.image,
    calibrate.calibrate,
    machines.machines,
    compile.compile,
):
    app.command(cls=GroupedHelp)(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"mlcsim {mlcsim.__version__}")
        raise typer.Exit


@app.callback()
def _mlcsim(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
    show_traceback: Annotated[
        bool, typer.Option(_TRACEBACK_FLAG, help="Show where in the code an error arose.")
    ] = False,
) -> None:
    """Sequence, simulate and verify MLC deliveries. For research and QA; not a medical device.

    Exit status: 0 passed, 1 ran and failed, 2 bad input, 3 a fault in mlcsim itself.
    """


def main() -> None:
    """Run the command line; bad input gets one message and exit status 2."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    warnings.formatwarning = lambda message, *_, **__: f"mlcsim: warning: {message}\n"
    # Importing Numba makes a great many objects, and collecting among them costs a fifth of a short run.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    show_traceback = _TRACEBACK_FLAG in sys.argv[1:]
    show_traceback |= os.environ.get("MLCSIM_TRACEBACK", "") not in ("", "0")
    # The flag is taken out here, so that it may stand anywhere on the line. The rest stays in
    # sys.argv, since Typer expands wildcards on Windows only when it reads them from there.
    sys.argv = [word for word in sys.argv if word != _TRACEBACK_FLAG]
    try:
        with guarding_inputs():
            app(prog_name="mlcsim")
    except Exception as error:
        if show_traceback:
            _print_traceback(error)
        message, status = _explained(error, show_traceback)
        print(f"mlcsim: {message}", file=sys.stderr)
        sys.exit(status)


def _explained(error: Exception, has_traceback: bool) -> tuple[str, int]:
    """Return the message for an error, and the exit status."""
    if isinstance(error, InputError):
        return str(error), _BAD_INPUT
    if clash := name_clash():
        return clash, _BAD_INPUT
    if isinstance(error, MemoryError):
        return "ran out of memory; try a smaller input or coarser pixels", _OWN_FAULT
    message = f"unexpected {type(error).__name__}: {error}. This is a fault in mlcsim"
    if not has_traceback:
        message += f"; run again with {_TRACEBACK_FLAG} to see where"
    return message, _OWN_FAULT


def _print_traceback(error: BaseException) -> None:
    """Print the error with all that led to it, also what was hidden to keep a message short."""
    link: BaseException | None = error
    while link is not None:
        link.__suppress_context__ = False
        link = link.__context__
    traceback.print_exception(error)
