"""No command writes over a file that it reads, or leaves half a file behind."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import mlcsim

from support import SCENARIOS

MAP = "10,20\n30,10\n"


@pytest.fixture
def folder(cli, tmp_path):
    """A map, a plan of it, and a profile that extends another."""
    (tmp_path / "map.csv").write_text(MAP)
    (tmp_path / "base.toml").write_text('extends = "ideal"\n')
    (tmp_path / "mine.toml").write_text('extends = "base.toml"\n')
    plan = mlcsim.sequence(mlcsim.read_fluence("map.csv", bixel_mm=10), "ideal", "engel")
    mlcsim.write_plan(plan, "case.plan.json")
    return tmp_path


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def assert_refused_with_nothing_written(cli, folder, *words):
    before = contents(folder)
    ran = cli(*words)
    assert ran.status == 2
    assert "already uses that file" in ran.err
    assert contents(folder) == before


SEQUENCED = 'machine = "mine.toml"\nmethod = "engel"\ntarget = "map.csv"\n'
GATED = SEQUENCED + '[[faults]]\nkind = "gating"\nfile = "gate.csv"\n'


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ('machine = "ideal"\nplan = "case.plan.json"\ntransfer = true\n', ["--out", "."]),
        ('machine = "ideal"\ntarget = "case.plan.json"\n', ["--out", "."]),
        (SEQUENCED, ["--junit", "map.csv"]),
        (SEQUENCED, ["--junit", "base.toml"]),
        (SEQUENCED + "misspelt = 1\n", ["--junit", "map.csv"]),
        (GATED, ["--junit", "gate.csv"]),
        (SEQUENCED, ["--out", ".", "--junit", "case.html"]),
    ],
    ids=["moved plan", "target", "map", "extended", "refused scenario", "trace", "two outputs"],
)
def test_run_keeps_what_a_scenario_reads(cli, folder, scenario, words):
    (folder / "gate.csv").write_text("0,1\n2,0\n4,1\n")
    (folder / "case.toml").write_text(scenario)
    assert_refused_with_nothing_written(cli, folder, "run", "case.toml", *words)


def test_one_scenario_does_not_replace_what_a_later_one_reads(cli, folder):
    (folder / "case.toml").write_text(SEQUENCED)
    (folder / "later.toml").write_text('plan = "case.plan.json"\n')
    assert_refused_with_nothing_written(cli, folder, "run", "case.toml", "later.toml", "--out", ".")


def test_a_plan_that_is_only_replayed_may_lie_among_the_results(cli, folder):
    (folder / "case.toml").write_text('plan = "case.plan.json"\n')
    plan = (folder / "case.plan.json").read_bytes()
    for _ in range(2):
        assert cli("run", "case.toml", "--out", ".", "--no-html").status == 0
    assert (folder / "case.plan.json").read_bytes() == plan


@pytest.mark.parametrize(
    "words",
    [
        ["sequence", "map.csv", "-m", "mine.toml", "--out", "new.json", "--report", "base.toml"],
        ["verify", "case.plan.json", "-m", "mine.toml", "--control-points", "base.toml"],
        [
            "transfer",
            "case.plan.json",
            "-m",
            "ideal",
            "--from",
            "mine.toml",
            "--report",
            "base.toml",
        ],
        ["compare", "map.csv", "-m", "mine.toml", "--report", "base.toml"],
        ["tradeoff", "map.csv", "-m", "mine.toml", "--report", "base.toml"],
        ["calibrate", "log.bin", "-m", "mine.toml", "--out", "base.toml"],
    ],
    ids=lambda words: words[0],
)
def test_a_profile_that_is_extended_is_kept(cli, folder, words):
    shutil.copy(SCENARIOS.parent / "tests/compatibility/v1_1/log.bin", folder)
    assert_refused_with_nothing_written(cli, folder, *words)


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_another_name_of_an_input_is_refused(cli, folder, link):
    link("map.csv", "alias.csv")
    assert_refused_with_nothing_written(cli, folder, "fluence", "map.csv", "--out", "alias.csv")


@pytest.mark.parametrize("name", ["results.csv", "runs.jsonl", "report.html"])
def test_a_study_keeps_its_inputs(cli, folder, name):
    (folder / name).write_text('extends = "ideal"\n')
    (folder / "study.toml").write_text(f'machines = ["{name}"]\ntargets = ["map.csv"]\n')
    assert_refused_with_nothing_written(cli, folder, "study", "study.toml", "--out", ".")


def test_a_program_may_still_save_a_plan_where_it_read_it(folder):
    mlcsim.write_plan(mlcsim.read_plan("case.plan.json"), "case.plan.json")
    assert mlcsim.read_plan("case.plan.json").tnmu > 0


STOPPED_WHILE_WRITING = """
import signal, sys
from mlc_io.files import whole_file
with whole_file("a.csv") as first, whole_file("b.csv") as second:
    first.write_text("half")
    second.write_text("half")
    signal.raise_signal(int(sys.argv[1]))
"""


@pytest.mark.skipif(os.name != "posix", reason="Windows ends a process without telling it")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGINT"])
def test_a_process_that_is_stopped_leaves_no_part_file(tmp_path, name):
    number = getattr(signal, name)
    (tmp_path / "a.csv").write_text("old")
    ended = subprocess.run(
        [sys.executable, "-c", STOPPED_WHILE_WRITING, str(int(number))],
        cwd=tmp_path,
        capture_output=True,
        # A test runner in the background may have been told to ignore it.
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    )
    assert ended.returncode == -number
    assert contents(tmp_path) == {Path(tmp_path / "a.csv"): b"old"}
