"""Defaults and inputs of the first release that no stored sample shows."""

import os
import sys

import numpy as np
import pytest
from hypothesis import find, given
from typer import core

from mlcsim import testing
from mlcsim.check import program
from mlcsim.cli import main


@given(testing.fluence_maps())
def test_drawn_maps_have_small_square_bixels_unless_wide_ones_are_asked_for(target):
    sizes = {*np.diff(target.x_edges_mm).round(9), *np.diff(target.y_edges_mm).round(9)}
    assert len(sizes) == 1
    assert sizes <= {10.0, 5.0, 2.5, 7.0}


def test_wide_maps_are_drawn_on_request():
    wide = find(testing.fluence_maps(wide=True), lambda each: np.ptp(each.x_edges_mm) > 200)
    assert np.ptp(wide.x_edges_mm) == pytest.approx(279)


class AsOnWindows:
    """The module `os` under Windows' name. The real one is left alone, since pathlib reads it."""

    name = "nt"

    def __getattr__(self, key):
        return getattr(os, key)


def test_wildcards_are_expanded_where_the_shell_leaves_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "only.toml").write_text('extends = "ideal"\n')
    for command_class in core.TyperGroup.__mro__[:-1]:
        monkeypatch.setattr(sys.modules[command_class.__module__], "os", AsOnWindows(), False)
    monkeypatch.setattr(sys, "argv", ["mlcsim", "machines", "--traceback", "on*.toml"])
    with pytest.raises(SystemExit) as stop:
        main()
    assert not stop.value.code
    assert "only" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (r'"C:\Program Files\seq.exe" --fast', [r"C:\Program Files\seq.exe", "--fast"]),
        (r"python 'C:\my work\seq.py'", ["python", r"C:\my work\seq.py"]),
        (r'C:\O\'Brien\seq.exe --in="a b" ""', [r"C:\O\'Brien\seq.exe", "--in=a b", ""]),
    ],
)
def test_a_quoted_command_loses_its_quotes_on_windows(command, words, monkeypatch):
    started = []
    monkeypatch.setattr(program, "os", AsOnWindows())
    monkeypatch.setattr(program.subprocess, "Popen", lambda words, **_: started.append(words))
    program.Program(command)
    assert started == [words]
