"""The files that a scenario names, found without running it."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mlc_io.files import resolve_path
from mlc_io.toml_file import read_toml
from mlc_model.errors import InputError

_NOT_INPUTS = ("name", "description", "delivered_plan")


def files_named_in(scenario: Path) -> set[Path]:
    """Return a scenario file, the files that it names, and those that its profiles extend.

    Any text that is the path of a file counts, whatever its key. So a scenario that is refused
    for a misspelt key still keeps its inputs.
    """
    found = set[Path]()
    waiting = [scenario]
    while waiting:
        file = waiting.pop()
        if not os.path.isfile(file) or file.resolve() in found:
            continue
        found.add(file.resolve())
        if file == scenario or file.suffix.lower() == ".toml":
            waiting += [resolve_path(text, file.parent) for text in _texts(table_if_valid(file))]
    return found


def table_if_valid(file: Path) -> dict[str, Any]:
    """Return a TOML file's table, or an empty one. What is wrong with it is told when it is run."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return read_toml(file)
        except InputError:
            return {}


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item)
    elif isinstance(value, dict):
        for key, item in value.items():
            if key not in _NOT_INPUTS:
                yield from _texts(item)
