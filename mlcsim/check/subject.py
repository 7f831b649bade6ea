"""The sequencer under test, in a process of its own so that a hang or a crash can be reported."""

import os
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from enum import Enum, auto
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, Self

from mlc_model.compiled import on_compile
from mlc_model.errors import InputError
from mlc_model.segments import BrokenRule, segments_of, told_about_icc
from mlcsim.check.cases import Case, FieldCase, MatrixCase
from mlcsim.check.claims import Claims, faults_on_field, faults_on_matrix
from mlcsim.check.function import load_function, users_line
from mlcsim.check.program import Program
from mlcsim.workers.processes import kill_with_descendants, lead_process_group, process_context

_PATIENCE_S = 120.0
"""For importing, compiling and judging, which are not the sequencer's own time."""

_PROGRAM_START_S = 10.0
"""A program gets this on top of the timeout for its first answer, as Octave or Java may need."""

_SHOWN_SEGMENTS = 6


class SequencerSource(NamedTuple):
    """The sequencer: `MODULE:FUNCTION`, or a command if `is_program`. `dynamic` ones return plans."""

    text: str
    is_program: bool = False
    dynamic: bool = False


class Breach(NamedTuple):
    """A broken rule. Faults of one `kind` are reported once; `returned` lists what came back."""

    rule: str
    detail: str
    kind: str
    returned: tuple[str, ...] = ()


class Verdict(NamedTuple):
    """The faults on one case, or that the sequencer declined it. `restart` asks for a new process."""

    faults: tuple[Breach, ...] = ()
    declined: bool = False
    restart: bool = False


class _Doing(Enum):
    """What the child tells its parent between a case and its verdict. Each restarts the wait."""

    SEQUENCING = auto()
    IMPORTING = auto()
    SOMETHING_ELSE = auto()


class Subject:
    """Judges one case at a time. Leaving the `with` block ends every process that it started."""

    def __init__(self, source: SequencerSource, claims: Claims, timeout_s: float) -> None:
        self._source, self._claims, self._timeout_s = source, claims, timeout_s
        self._process: Any = None
        self._start_s = _PROGRAM_START_S if source.is_program else 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def judge(self, case: Case, replay: bool = True) -> Verdict:
        """Run the sequencer on a case. `replay` has a matrix's segments simulated too.

        Raises InputError if the sequencer cannot be found or started.
        """
        is_first = self._process is None
        if is_first:
            self._start()
        began = time.monotonic()
        verdict = self._ask(case, replay, self._timeout_s + (self._start_s if is_first else 0))
        if verdict.restart:
            self._stop()
        elif is_first:
            # Now that its start has been timed, a hang after a restart need not cost as much.
            self._start_s = min(self._start_s, 2 * (time.monotonic() - began))
        return verdict

    def _ask(self, case: Case, replay: bool, timeout_s: float) -> Verdict:
        patience_s = _PATIENCE_S
        try:
            self._pipe.send((case, replay))
            while self._pipe.poll(patience_s):
                message = self._pipe.recv()
                if isinstance(message, Verdict):
                    return message
                if isinstance(message, Exception):
                    raise message
                if message is _Doing.SEQUENCING:
                    patience_s = timeout_s
                elif message is _Doing.SOMETHING_ELSE:
                    patience_s = _PATIENCE_S
        except (EOFError, OSError):
            self._process.join(1)
            detail = f"its process ended with status {self._process.exitcode}"
            return Verdict((Breach("crashes", detail, "crashes"),), restart=True)
        detail = f"it did not answer within {self._timeout_s:g} s; --timeout allows more"
        if self._source.is_program:
            detail += ". A program must flush its output after each answer"
        return Verdict((Breach("hangs", detail, "hangs"),), restart=True)

    def _start(self) -> None:
        context = process_context()
        self._pipe, far_end = context.Pipe()
        sys.stdout.flush()
        self._process = context.Process(target=_serve, args=(self._source, self._claims, far_end))
        self._process.start()
        far_end.close()
        problem = "importing it does not end"
        try:
            if self._pipe.poll(_PATIENCE_S):
                problem = self._pipe.recv()
        except (EOFError, OSError):
            problem = "importing it ends the process"
        if problem:
            raise InputError(f"{self._source.text}: {problem}")

    def _stop(self) -> None:
        if self._process is not None:
            kill_with_descendants(self._process)
            self._pipe.close()
        self._process = None


def _serve(source: SequencerSource, claims: Claims, pipe: Connection) -> None:
    """In the child: load the sequencer, say how that went, and judge each case that comes."""
    lead_process_group()
    # What the sequencer prints must not get into the result on standard output.
    sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    os.dup2(sys.stdout.fileno(), 1)
    try:
        judge = _Judge(source, claims, pipe)
    except InputError as error:
        pipe.send(str(error))
        return
    pipe.send("")
    on_compile(lambda: pipe.send(_Doing.SOMETHING_ELSE))
    _report_imports(pipe)
    while True:
        case, replay = pipe.recv()
        try:
            pipe.send(judge.verdict(case, replay))
        except Exception:
            # The sequencer's errors are in the verdict, so this one is ours, and is not its crash.
            pipe.send(RuntimeError(f"the check itself failed:\n{traceback.format_exc()}"))


def _report_imports(pipe: Connection) -> None:
    """Tell the parent of each new import, so that a call that loads a library is not taken for hung."""
    imported: set[str] = set()
    child = os.getpid(), threading.get_ident()

    def on_event(event: str, arguments: tuple[Any, ...]) -> None:
        is_new_import = event == "import" and arguments[0] not in imported
        if is_new_import and (os.getpid(), threading.get_ident()) == child:
            imported.add(arguments[0])
            pipe.send(_Doing.IMPORTING)

    sys.addaudithook(on_event)


class _Declined(Exception):
    """A dynamic sequencer has said that it is not made for this machine or map."""


class _Raised(BrokenRule):
    """The sequencer raised an error. `place` tells one such fault from another."""

    place = ""


class _Judge:
    """Calls the sequencer within the child, and checks what it returns."""

    def __init__(self, source: SequencerSource, claims: Claims, pipe: Connection) -> None:
        self._source, self._claims, self._pipe = source, claims, pipe
        self._program = self._home = None
        self._results: list[Any] = []
        if source.is_program:
            self._program = Program(source.text)
            function: Any = self._program.plan if source.dynamic else self._program.segments
        else:
            function, self._home = load_function(source.text)
        self._function = function if source.dynamic else told_about_icc(function, claims.icc)

    def verdict(self, case: Case, replay: bool) -> Verdict:
        """Return every fault of the sequencer on one case."""
        self._results = []
        broken: list[BrokenRule] = []
        try:
            if isinstance(case, FieldCase):
                broken = faults_on_field(self._call, case.target, case.machine)
            else:
                for fault in faults_on_matrix(self._call, case.matrix, self._claims, replay):
                    broken.append(fault)
        except BrokenRule as fault:
            broken.append(fault)
        except _Declined:
            return Verdict(declined=True)
        returned = self._described(case) if broken and isinstance(case, MatrixCase) else ()
        faults = tuple(
            Breach(each.rule, each.detail, each.rule + getattr(each, "place", ""), returned)
            for each in broken
        )
        return Verdict(faults, restart=self._program is not None and self._program.is_out_of_step)

    def _call(self, *arguments: Any) -> Any:
        """Call the sequencer while the parent times it, and turn its errors into broken rules."""
        self._pipe.send(_Doing.SEQUENCING)
        try:
            result = self._function(*arguments)
            if isinstance(result, Iterator):
                result = list(result)
        except (Exception, SystemExit) as error:
            if self._source.dynamic and isinstance(error, NotImplementedError):
                raise _Declined from None
            if self._program is not None:
                raise
            line = users_line(error, self._home) or "in compiled code"
            raised = _Raised("raises", f"{error!r} {line}")
            raised.place = f" {type(error).__name__} {line}"
            raise raised from None
        finally:
            self._pipe.send(_Doing.SOMETHING_ELSE)
        self._results.append(result)
        return result

    def _described(self, case: MatrixCase) -> tuple[str, ...]:
        """Return a line for each of the first segments that came for the case, if they are legal."""
        if not self._results:
            return ()
        try:
            _, weights, left, right = segments_of(case.matrix, self._results[0])
        except BrokenRule:
            return ()
        lines = []
        for weight, *tips in zip(weights[:_SHOWN_SEGMENTS], left, right, strict=False):
            pairs = ", ".join(f"{start:g} to {stop:g}" for start, stop in zip(*tips, strict=True))
            lines.append(f"{weight:g} MU, tips {pairs}")
        if len(weights) > _SHOWN_SEGMENTS:
            lines.append(f"and {len(weights) - _SHOWN_SEGMENTS} more")
        return tuple(lines) or ("no segments",)
