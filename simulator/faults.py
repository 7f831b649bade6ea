"""Faults of a machine, and respiratory gating, as a scenario states them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from mlc_io.breathing_trace import BreathingTrace, TimeUnit, read_breathing_trace
from mlc_io.files import resolve_path
from mlc_io.schema import Finite, NonNegative, Settings
from mlc_model.errors import InputError, located
from mlc_model.plan import Leaf
from simulator.gate_cycle import GateCycle, cycle_of_trace

Kind = Literal[
    "slow_leaf",
    "stuck_leaf",
    "leaf_offset",
    "bank_offset",
    "noise",
    "backlash",
    "droop",
    "interruption",
    "gating",
]

_LEAF = ("pair", "bank", "layer")
_READING = ("column", "time_unit", "sample_rate_hz")
_GATE = ("period_s", "open_percent", "latency_s", "file", "trace", "low", "high", *_READING)
KEYS_OF: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "slow_leaf": (("speed_mm_s",), (*_LEAF, "at_percent")),
    "stuck_leaf": ((), (*_LEAF, "at_percent")),
    "leaf_offset": (("mm",), _LEAF),
    "bank_offset": (("mm",), ("bank", "layer")),
    "noise": (("mm",), _LEAF),
    "backlash": (("mm",), _LEAF),
    "droop": (("percent",), ("at_percent",)),
    "interruption": (("duration_s",), ("at_percent",)),
    "gating": ((), _GATE),
}
"""The keys that each kind needs, and those that it may have."""


class Fault(Settings):
    """One fault, which affects every beam. docs/scenarios.md describes the kinds.

    A gate is either regular, with `period_s` and `open_percent`, or follows a breathing signal:
    a `trace` of (seconds, value), or a `file` of them. It is then open while the value is from
    `low` to `high`, or within the lowest `open_percent` of the samples; a signal of only 0 and 1
    needs neither, and is open at 1. `column`, `time_unit` and `sample_rate_hz` say how to read the
    file, as in `read_breathing_trace`.
    """

    kind: Kind
    pair: Annotated[int, Field(ge=1)] | None = None
    bank: Literal["left", "right"] | None = None
    layer: Annotated[int, Field(ge=1, le=2)] | None = None
    at_percent: Annotated[float, Field(ge=0, lt=100)] | None = None
    speed_mm_s: NonNegative = 0.0
    mm: Annotated[float, Field(ge=-50, le=50)] = 0.0
    percent: Annotated[float, Field(ge=0, le=99)] = 0.0
    duration_s: Annotated[float, Field(ge=0, le=3600)] = 0.0
    period_s: Annotated[float, Field(ge=0.1, le=600)] | None = None
    open_percent: Annotated[float, Field(gt=0, le=100)] | None = None
    latency_s: Annotated[float, Field(ge=0, le=60)] = 0.0
    file: str | Path | None = None
    trace: Annotated[tuple[tuple[Finite, Finite], ...], Field(min_length=2)] | None = None
    low: Finite | None = None
    high: Finite | None = None
    column: int | str | None = None
    time_unit: TimeUnit | None = None
    sample_rate_hz: Annotated[float, Field(ge=0.01, le=1e5)] | None = None

    _recording: BreathingTrace | None = PrivateAttr(None)
    """The file's content. It is kept as arrays, since it may have millions of samples."""

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        needed, optional = KEYS_OF[self.kind]
        missing = set(needed) - self.model_fields_set
        if missing:
            raise ValueError(f"a fault of the kind '{self.kind}' needs {min(missing)}")
        foreign = self.model_fields_set - {"kind", *needed, *optional}
        if foreign:
            raise ValueError(
                f"a fault of the kind '{self.kind}' has no {min(foreign)}; "
                f"it takes {', '.join(needed + optional)}"
            )
        if self.mm < 0 and not self.kind.endswith("offset"):
            raise ValueError(f"the size of {self.kind} cannot be negative")
        if self.kind == "gating":
            self._check_gate()
        return self

    @property
    def first_leaf(self) -> Leaf:
        """The leaf that the fault names, with pair 1, the right bank and layer 1 for the rest."""
        return Leaf(self.pair or 1, self.bank or "right", self.layer or 1)

    @property
    def notes(self) -> tuple[str, ...]:
        """What had to be chosen or assumed in reading the `file`."""
        said = self._recording.notes if self._recording else ()
        return tuple(f"{Path(str(self.file)).name}: {note}" for note in said)

    def loaded(self, folder: Path) -> Self:
        """Return the fault with its `file`, taken from `folder`, read and checked."""
        if self.file is None or self._recording is not None:
            return self
        path = resolve_path(str(self.file), folder)
        with located(path):
            recording = read_breathing_trace(path, self.column, self.time_unit, self.sample_rate_hz)
            return self.model_copy(update={"file": path.absolute()})._with(recording)

    def changed(self, key: str, value: Any) -> Self:
        """Return the fault with another value for a key. Its file is read again only if need be."""
        fault = self.parse({**self.model_dump(exclude_unset=True), key: value})
        if self._recording is None or key in ("file", *_READING):
            return fault
        return fault._with(self._recording)

    def _with(self, recording: BreathingTrace) -> Self:
        self._recording = recording
        self._check_cycle()
        return self

    def gate_cycle(self) -> GateCycle:
        """Return when a gate is open. One with a `file` must have been `loaded`."""
        if self.period_s is not None and self.open_percent is not None:
            return GateCycle(self.period_s, ((0.0, self.period_s * (self.open_percent / 100)),))
        if self._recording is not None:
            time_s, signal = self._recording.time_s, self._recording.signal
        else:
            time_s, signal = np.array(self.trace).T
        if (np.diff(time_s) <= 0).any():
            sample = int(np.argmax(np.diff(time_s) <= 0)) + 2
            raise InputError(f"the trace's time does not rise at sample {sample}")
        low = -np.inf if self.low is None else self.low
        high = np.inf if self.high is None else self.high
        if self.open_percent is not None:
            high = float(np.percentile(signal, self.open_percent, method="inverted_cdf"))
        elif self.low is None and self.high is None:
            if not np.isin(signal, (0, 1)).all():
                raise InputError(
                    "say when the gate is open, with low, high or open_percent; the trace runs "
                    f"from {signal.min():g} to {signal.max():g}"
                )
            low = 1.0
        return cycle_of_trace(time_s, signal, low, high)

    def _check_gate(self) -> None:
        if [self.period_s, self.file, self.trace].count(None) != 2:
            raise ValueError("gating needs exactly one of period_s, file and trace")
        has_window = self.low is not None or self.high is not None
        if self.period_s is not None and (self.open_percent is None or has_window):
            raise ValueError("gating with period_s needs open_percent, and has no low or high")
        if has_window and self.open_percent is not None:
            raise ValueError("give either open_percent, or low and high")
        if self.time_unit is not None and self.sample_rate_hz is not None:
            raise ValueError("give either time_unit, or sample_rate_hz for a file with no times")
        if self.file is not None:
            return
        for key in _READING:
            if getattr(self, key) is not None:
                raise ValueError(f"{key} says how to read a file, and this gate has none")
        self._check_cycle()

    def _check_cycle(self) -> None:
        cycle = self.gate_cycle()
        if not cycle.windows_s:
            raise InputError("the gate never opens: the trace is never from low to high")
        if cycle.ever_shuts and cycle.longest_window_s <= self.latency_s:
            raise InputError(
                f"the beam would never come on: the gate is open for {cycle.longest_window_s:.3g} s "
                f"at most, and latency_s is {self.latency_s:g}"
            )


Faults = Sequence[Fault | Mapping[str, Any]]


def parse_faults(faults: Faults | None) -> list[Fault]:
    """Return a list of faults, or one, validated and with any file read.

    Raises:
        InputError: The message names the fault by its number.
    """
    if faults is None:
        return []
    listed = [faults] if isinstance(faults, Mapping | Fault | str) or callable(faults) else faults
    parsed = []
    for number, fault in enumerate(listed, 1):
        with located(f"fault {number}"):
            if callable(fault):
                raise InputError("this is a function; give it in processes=[...]")
            if not isinstance(fault, Mapping | Fault):
                raise InputError(
                    f"{fault!r:.60} should be a table, such as {{'kind': 'stuck_leaf'}}"
                )
            valid = fault if isinstance(fault, Fault) else Fault.parse(fault)
            parsed.append(valid.loaded(Path()))
    return parsed
