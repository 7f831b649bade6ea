"""A sequencer that is a separate program, spoken to through its standard input and output.

docs/checking.md describes the protocol. The program keeps running from case to case. A hang is
not noticed here: `subject` ends this process together with the program.
"""

import contextlib
import json
import math
import os
import re
import shlex
import subprocess
import tempfile
from typing import Any, NoReturn

from machine_profiles.machine import Machine
from mlc_io.plans.plan_json import plan_from_json
from mlc_model.arrays import Ints
from mlc_model.errors import InputError
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Plan
from mlc_model.segments import BrokenRule

_LONGEST_LINE = 2**26
_MOST_SEGMENTS = 100_000
_SHOWN_CHARACTERS = 300
_EXIT_WAIT_S = 1.0
_WINDOWS_WORD = re.compile(r"""'(?P<in_single_quotes>[^']*)'(?!\S)|(?:"[^"]*"|[^\s"])+""")


class Program:
    """Starts the command, and turns calls into requests. Raises InputError if it cannot start."""

    def __init__(self, command: str) -> None:
        try:
            words = shlex.split(command) if os.name == "posix" else _windows_words(command)
        except ValueError as error:
            raise InputError(f"the command cannot be read: {error}") from None
        if not words:
            raise InputError("the command is empty")
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            self._process: Any = subprocess.Popen(
                words,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                encoding="utf-8",
                errors="replace",
            )
        except OSError as error:
            advice = ""
            if os.path.isfile(words[0]) and os.sep not in words[0]:
                advice = f". For a program in this folder, write .{os.sep}{words[0]}"
            raise InputError(f"it cannot be started: {error.strerror}{advice}") from None
        self.is_out_of_step = False
        """Whether a request was left half answered, so that the program must be started anew."""

    def segments(self, matrix: Ints, icc: bool) -> list[tuple[float, list[float], list[float]]]:
        """Return the program's (weight, left, right) for each segment of a matrix."""
        rows, columns = matrix.shape
        lines = [[rows, columns, int(icc)], *matrix.tolist()]
        self._send("".join(" ".join(map(str, line)) + "\n" for line in lines))
        segments = []
        while (line := self._receive()).lower() != "end":
            try:
                weight, *tips = map(float, line.replace(",", " ").split())
            except ValueError:
                tips = []
            if len(tips) != 2 * rows:
                raise BrokenRule(
                    "result",
                    f"it printed {line[:_SHOWN_CHARACTERS]!r}; wanted 'end', or {1 + 2 * rows} "
                    "numbers: a weight, and each row's left and right tip",
                )
            segments.append((weight, tips[0::2], tips[1::2]))
            if len(segments) > _MOST_SEGMENTS:
                raise BrokenRule("result", f"it printed {_MOST_SEGMENTS} segments and no 'end'")
        self.is_out_of_step = False
        return segments

    def plan(self, target: FluenceMap, machine: Machine) -> Plan:
        """Return the program's plan for a map. Raise NotImplementedError if it declines."""
        request = {
            "values": target.values.tolist(),
            "x_edges_mm": target.x_edges_mm.tolist(),
            "y_edges_mm": target.y_edges_mm.tolist(),
            "leaf_edges_mm": [edges.tolist() for edges in machine.mlc.layer_edges_mm],
            "machine": _without_infinity(machine.model_dump()),
        }
        self._send(json.dumps(request, allow_nan=False) + "\n")
        line = self._receive()
        if line.lower() == "declined":
            self.is_out_of_step = False
            raise NotImplementedError
        try:
            plan = plan_from_json(line)
        except InputError as error:
            raise BrokenRule(
                "result",
                f"it printed {line[:_SHOWN_CHARACTERS]!r}; wanted a plan's JSON on one line: {error}",
            ) from None
        self.is_out_of_step = False
        return plan

    def _send(self, request: str) -> None:
        self.is_out_of_step = True
        # A program that has ended is reported when its answer is missed.
        with contextlib.suppress(OSError):
            self._process.stdin.write(request)
            self._process.stdin.flush()

    def _receive(self) -> str:
        """Return the next line that is neither empty nor a comment."""
        while line := self._process.stdout.readline(_LONGEST_LINE):
            text = line.strip().removeprefix("\ufeff")
            if text and not text.startswith("#"):
                return text
        self._report_end()

    def _report_end(self) -> NoReturn:
        try:
            status = self._process.wait(_EXIT_WAIT_S)
        except subprocess.TimeoutExpired:
            raise BrokenRule("crashes", "it closed its output before it had answered") from None
        detail = f"it ended with status {status} before it had answered"
        if status == 0:
            detail += "; it must go on to the next request until its input ends"
        size = self._errors.seek(0, os.SEEK_END)
        self._errors.seek(max(0, size - _SHOWN_CHARACTERS))
        last_words = self._errors.read().decode(errors="replace").strip()
        if last_words:
            detail += f". Its standard error ends: {last_words}"
        raise BrokenRule("crashes", detail)


def _windows_words(command: str) -> list[str]:
    """Return a command's words without their quotes. A backslash is part of a path, not an escape."""
    if _WINDOWS_WORD.sub("", command).strip():
        raise ValueError("No closing quotation")
    return [
        word["in_single_quotes"] or word[0].replace('"', "")
        for word in _WINDOWS_WORD.finditer(command)
    ]


def _without_infinity(value: Any) -> Any:
    """Return a table with null for each limit that is infinite, which JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _without_infinity(item) for key, item in value.items()}
    return None if isinstance(value, float) and math.isinf(value) else value
