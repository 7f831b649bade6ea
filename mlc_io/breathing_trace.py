"""A breathing trace: a text table of time and signal, or a `.vxp` file from Varian's RPM."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from mlc_io.files import PathLike, decode, read_bytes
from mlc_io.maps.cells import to_float
from mlc_io.number_table import NumberTable, number_table
from mlc_model.arrays import Floats
from mlc_model.errors import InputError
from mlc_model.limits import MAX_TEXT_MAP_BYTES

TimeUnit = Literal["s", "ms", "us", "min"]

_SECONDS_IN: dict[TimeUnit, float] = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0}
_UNIT_WORDS: dict[TimeUnit, str] = {
    "ms": r"ms|msecs?|millis\w*",
    "us": r"[uμ]s|usecs?|micros\w*",
    "min": r"mins?|minut\w*",
    "s": r"s|se[ck]\w*",
}
_TIME_WORDS = r"(?:time|zeit|temps|tiempo|tempo|elapsed)\w*|t"
_COUNTER_WORDS = r"index|idx|samples?|frame|no|nr|n|row|id"
_SIGNAL_WORDS = r"amp\w*|signal|resp\w*|breath\w*"
_DERIVED_WORDS = r"phase|rate|period|cycle|count|no|nr|number"

_QUICKEST_BREATH_S, _SLOW_BREATH_S, _SLOWEST_BREATH_S = 0.4, 30.0, 600.0
_LEAST_SAMPLES_TO_JUDGE = 20
"""Fewer samples are a schedule that someone typed, which may be as slow as they like."""
_ASK_FOR_UNIT = f"give time_unit as one of {', '.join(_SECONDS_IN)}"


@dataclass(frozen=True, eq=False)
class BreathingTrace:
    """A signal at rising times. `notes` say what had to be chosen or assumed."""

    time_s: Floats
    signal: Floats
    notes: tuple[str, ...] = ()


def read_breathing_trace(
    path: PathLike,
    column: int | str | None = None,
    time_unit: TimeUnit | None = None,
    sample_rate_hz: float | None = None,
) -> BreathingTrace:
    """Return the time and one signal of a table.

    Args:
        path: The file.
        column: The signal's heading, or its place among the file's columns, from 1. By default it
            is the one that is headed as an amplitude or a signal, or else the one that varies most.
        time_unit: The unit of the times. By default it is the heading's; with none there, seconds,
            unless the breaths are as long as they would be in milliseconds.
        sample_rate_hz: The rate of a table that has no times.

    Raises:
        InputError: The message names the line or the key, and leaves naming the file to the caller.
    """
    text = decode(read_bytes(path, MAX_TEXT_MAP_BYTES))
    table, notes = _rpm_table(text) or (number_table(text), [])
    if table is None or len(table.values) < 2:
        raise InputError(
            "a breathing trace needs two or more lines of a time and a value, as plain numbers; "
            "units belong in the headings"
        )
    time_column = _time_column(table, sample_rate_hz is not None, time_unit is not None)
    signal_column = _signal_column(table, time_column, column, notes)
    if sample_rate_hz is not None:
        signal = table.column(signal_column)
        return BreathingTrace(np.arange(len(signal)) / sample_rate_hz, signal, tuple(notes))
    assert time_column is not None
    times, signal = table.column(time_column), table.column(signal_column)
    stalls = np.flatnonzero(np.diff(times) <= 0)
    if len(stalls):
        raise InputError(
            f"line {table.line_numbers[stalls[0] + 1]}: the time does not rise. If column "
            f"{table.positions[time_column]} is not the time, write the times as plain numbers, "
            "or give sample_rate_hz"
        )
    unit = time_unit or _plausible_unit(times, signal, table.headings[time_column], notes)
    return BreathingTrace(times * _SECONDS_IN[unit], signal, tuple(notes))


def _rpm_table(text: str) -> tuple[NumberTable | None, list[str]] | None:
    """Return the table of a `.vxp` file in mm and ms, with notes; None for another kind of file."""
    data = re.search(r"^\W*\[Data\].*$", text[:4000], re.IGNORECASE | re.MULTILINE)
    if data is None:
        return None
    header = text[: data.start()]
    pairs = re.findall(r"^\W*(\w+)\s*=(.*)$", header, re.MULTILINE)
    settings = {key.lower(): value.strip(' \t",;') for key, value in pairs}
    if "data_layout" not in settings:
        return None
    # The header names the patient. Empty lines in its place keep the numbers of the others.
    table = number_table("\n" * header.count("\n") + text[data.end() :])
    if table is None:
        return None, []
    layout = re.findall(r"\w+", settings["data_layout"].lower())
    if table.positions[-1] > len(layout):
        raise InputError("its rows have more values than its Data_layout names")
    names = [layout[position - 1] for position in table.positions]
    scale = to_float(settings.get("scale_factor", "1").replace(",", "."), ".")
    if scale is None or not np.isfinite(scale) or scale == 0:
        raise InputError("its Scale_factor is not a number other than 0")
    notes = []
    if "amplitude" in names and scale != 1:
        table.values[:, names.index("amplitude")] *= scale
        notes.append(
            f"the amplitude is multiplied by the file's Scale_factor, {scale:g}, to give mm"
        )
    if "validflag" in names and (invalid := (table.values[:, names.index("validflag")] < 0).sum()):
        notes.append(f"{invalid} of {len(table.values)} samples are marked invalid, and are used")
    headings = [f"{name} ms" if name == "timestamp" else name for name in names]
    return replace(table, headings=headings), notes


def _words(heading: str) -> list[str]:
    """Return the words of a heading such as "Time (ms)", "time_ms" or "timeMs", in small letters."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading).lower())


def _says(heading: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in _words(heading))


def _says_only(heading: str, pattern: str) -> bool:
    return all(re.fullmatch(pattern, word) for word in _words(heading) or [""])


def _is_counter(table: NumberTable, column: int) -> bool:
    """Return whether a column only numbers the rows, as a spreadsheet or pandas adds one."""
    heading = table.headings[column]
    is_named_so = _says_only(heading, _COUNTER_WORDS) or (
        not _words(heading) and any(table.headings)
    )
    return is_named_so and bool((np.diff(table.values[:, column]) == 1).all())


def _is_headed_as_time(table: NumberTable, column: int) -> bool:
    heading, words = table.headings[column], "|".join([_TIME_WORDS, *_UNIT_WORDS.values()])
    if _says_only(heading, words) or _says("".join(_words(heading)[:1]), _TIME_WORDS):
        return True
    # "Scan time" is one, but "real-time signal" is not.
    return _says(heading, words) and bool((np.diff(table.values[:, column]) > 0).all())


def _time_column(table: NumberTable, has_rate: bool, has_unit: bool) -> int | None:
    """Return the column that is headed as the time or, in a table that needs one, the first."""
    columns = list(range(len(table.headings)))
    for column in columns:
        if _is_headed_as_time(table, column):
            if has_rate:
                heading = table.headings[column]
                raise InputError(f"'{heading:.40}' gives the times; leave out sample_rate_hz")
            return column
    if has_rate:
        return None
    uncounted = [column for column in columns if not _is_counter(table, column)]
    if len(uncounted) > 1:
        return uncounted[0]
    if len(columns) > 1 and (has_unit or len(table.values) < _LEAST_SAMPLES_TO_JUDGE):
        return 0
    raise InputError("it has values but no times; give sample_rate_hz")


def _signal_column(
    table: NumberTable, time_column: int | None, wanted: int | str | None, notes: list[str]
) -> int:
    others = [k for k in range(len(table.headings)) if k != time_column]
    if not others:
        raise InputError("it has times but no values")
    names = {k: f"{table.positions[k]} {table.headings[k]:.30}".strip() for k in others}
    choices = ", ".join(list(names.values())[:12])
    if wanted is not None:
        found = _columns_called(table, others, str(wanted).strip())
        if len(found) != 1:
            problem = "several columns match" if found else "there is no such column of values"
            raise InputError(f"column is {wanted!r:.40}: {problem}; choose from {choices}")
        return found[0]
    signals = [k for k in others if not _is_counter(table, k)] or others
    if len(signals) == 1:
        return signals[0]
    signals = [k for k in signals if not _is_derived(table, k)] or signals
    headed = [k for k in signals if _says(table.headings[k], _SIGNAL_WORDS)]
    # A second clock or a counter would vary most of all.
    swinging = [k for k in headed or signals if (np.diff(table.values[:, k]) < 0).any()]
    chosen = max(swinging or headed or signals, key=lambda k: _spread(table.values[:, k]))
    reason = "by its heading" if len(headed) == 1 else "since it varies most"
    notes.append(
        f"the gate follows column {names[chosen]}, {reason}; column picks one of {choices}"
    )
    return chosen


def _is_derived(table: NumberTable, column: int) -> bool:
    """Return whether a column is worked out from the breathing, as a phase or an on-off flag is."""
    values = table.values[:, column]
    is_flag = len(np.unique(values)) == 2
    return is_flag or _says(table.headings[column], _DERIVED_WORDS)


def _columns_called(table: NumberTable, columns: list[int], wanted: str) -> list[int]:
    """Return the columns with that number, that heading or, failing both, that word in their heading."""
    if wanted.isdecimal():
        return [k for k in columns if table.positions[k] == int(wanted)]
    exact = [k for k in columns if table.headings[k].lower() == wanted.lower()]
    words = set(_words(wanted))
    return exact or [k for k in columns if words and words <= set(_words(table.headings[k]))]


def _spread(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(finite.std()) if len(finite) else 0.0


def _plausible_unit(times: Floats, signal: Floats, heading: str, notes: list[str]) -> TimeUnit:
    """Return the unit that the heading states, or that is likely, unless no breath could be so long."""
    stated = next((unit for unit, words in _UNIT_WORDS.items() if _says(heading, words)), None)
    unit = stated or "s"
    breath_s = _mean_breath(times, signal) * _SECONDS_IN[unit]
    step_s = float(np.median(np.diff(times))) * _SECONDS_IN[unit]
    if len(times) < _LEAST_SAMPLES_TO_JUDGE or not breath_s:
        return unit
    # Noise swings quickly and a breath-hold slowly, so the samples' spacing must be odd too.
    is_too_quick = breath_s < _QUICKEST_BREATH_S and step_s < 0.01
    is_too_slow = breath_s > _SLOWEST_BREATH_S and step_s >= 1
    if is_too_slow and not stated and breath_s / 1000 <= _SLOWEST_BREATH_S and step_s <= 1000:
        notes.append(
            f"the times are taken as milliseconds, so that a breath lasts {breath_s / 1000:.1f} s; "
            "time_unit says otherwise"
        )
        return "ms"
    doubt = f"with the times in {unit}, a breath lasts {breath_s:.3g} s"
    if is_too_quick or is_too_slow:
        raise InputError(f"{doubt}; {_ASK_FOR_UNIT}")
    if breath_s > _SLOW_BREATH_S and step_s >= 1 and not stated:
        notes.append(f"{doubt}; if they only count the samples, replace them by times")
    return unit


def _mean_breath(times: Floats, signal: Floats) -> float:
    """Return the mean length of a breath in the times' own unit, or 0 for a flat signal.

    Half a breath is a swing from the lowest third of the signal's range to the highest, or back.
    """
    lowest, highest = np.percentile(signal, [1, 99])
    third = (highest - lowest) / 3
    is_high = signal > highest - third
    swings = np.count_nonzero(np.diff(is_high[is_high | (signal < lowest + third)]))
    return 2 * float(times[-1] - times[0]) / swings if swings else 0.0
