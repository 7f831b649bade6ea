"""Describing the public interface and stored files, to hold them against a release."""

import inspect
import json
import shutil
import tomllib
from pathlib import Path

from typer.main import get_command

import mlcsim
from mlcsim import testing
from mlcsim.cli import app
from mlcsim.study.journal import Journal


def parameters_of(thing):
    if isinstance(thing, type) and issubclass(thing, Exception):
        return []
    if hasattr(thing, "model_fields"):
        return list(thing.model_fields)
    return [p.name for p in inspect.signature(thing).parameters.values() if p.kind != p.VAR_KEYWORD]


def interface():
    """Return the parameters of each public name, and the flags of each command."""
    names = {
        f"{module.__name__}.{name}": parameters_of(getattr(module, name))
        for module in (mlcsim, testing)
        for name in module.__all__
    }
    commands = get_command(app).commands.items()
    flags = {
        name: [o for p in c.params for o in p.opts + p.secondary_opts if o[0] == "-"]
        for name, c in commands
    }
    return {"names": names, "flags": flags}


def within(old, new):
    """Return whether all of `old` is still in `new`, which may have more keys."""
    if isinstance(old, dict):
        return all(key in new and within(value, new[key]) for key, value in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(map(within, old, new))
    return old == new


def shape(value):
    if isinstance(value, dict):
        return {key: shape(each) for key, each in value.items()}
    return (
        [shape(each) for each in value if isinstance(each, dict)]
        if isinstance(value, list)
        else None
    )


def stored(path):
    text = path.read_text("utf-8")
    return tomllib.loads(text) if path.suffix == ".toml" else json.loads(text)


def columns(path):
    return set(Path(path).read_text("utf-8-sig").splitlines()[0].split(","))


def assert_study_resumes(samples, out, runs):
    """A release's journal opens, and its study runs beside it and keeps the table's columns."""
    shutil.copy(samples / "runs.jsonl", out)
    with Journal(out / "runs.jsonl") as journal:
        for entry in map(json.loads, (samples / "runs.jsonl").read_text().splitlines()):
            assert journal.result(entry["key"]) == entry["result"]
    result = mlcsim.run_study(samples / "study.toml", out, workers=1)
    assert (result.runs, result.errors) == (runs, 0)
    assert columns(samples / "results.csv") <= columns(result.csv)
