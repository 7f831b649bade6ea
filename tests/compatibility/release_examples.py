"""Running a release's own scenarios, studies and doc examples, and noting what came of each.

It runs them with whichever mlcsim Python finds, and uses only what the first release had. To
record a release, run `python tests/compatibility/release_examples.py COMMIT` in an environment
that has that release's dependencies.
"""

import contextlib
import csv
import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import tempfile
import traceback
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RECORDS = Path(__file__).with_name("behaviour")
DATA = ROOT.parent / "shared" / "data"
USERS_FILES = {
    "RP.dcm": DATA / "logs/t3_mlc_speed_plan.dcm",
    "delivery.bin": DATA / "logs/t3_mlc_speed.bin",
    "another.bin": DATA / "logs/picket_fence.bin",
}
VERDICT_LINE = re.compile(r"^(?:PASS|FAIL(?:ED)?|ok)\b(?:,(?: but)? o(?:n|ff) target)?", re.M)


def unpack(commit, folder):
    """Put a commit's files in a folder. Return False if the history is not here."""
    if not shutil.which("git"):
        return False
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
    if archive.returncode != 0:
        return False
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return True


def examples_of(release):
    """Return the paths of a release's scenarios, studies and pages."""
    patterns = ("scenarios/**/*.toml", "README.md", "docs/*.md")
    return [path for pattern in patterns for path in sorted(release.glob(pattern))]


def needs_public_data(example):
    uses = any(name in example.read_text("utf-8") for name in USERS_FILES)
    # The tutorial makes its own stand-ins.
    return uses and example.stem != "tutorial"


def outcomes_of(example, release):
    """Return the exit statuses and verdicts of an example by name, run in an empty folder."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if example.suffix == ".md":
            return _page(example, release)
        return _study(example) if example.parent.name == "studies" else _scenario(example)


def _captured(job):
    """Return a job's exit status, or the name of what it raised, and what it printed."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
        try:
            job()
            status = 0
        except SystemExit as stop:
            status = stop.code or 0
        except Exception as error:
            status = traceback.format_exception_only(error)[-1].strip()
    return status, printed.getvalue()


def _command(*words):
    from mlcsim.cli import main

    before, sys.argv = sys.argv, ["mlcsim", *map(str, words)]
    try:
        return _captured(main)
    finally:
        sys.argv = before


def _scenario(file):
    status, printed = _command("run", file, "--json", "--no-html")
    (result,) = json.loads(printed)["scenarios"]
    verdicts = {key: result[key] for key in ("passed", "on_target") if key in result}
    return {"status": status, **verdicts}


def _study(file):
    shutil.rmtree("study-results", ignore_errors=True)
    status, _ = _command("study", file, "--out", "study-results", "--workers", 1)
    outcomes = {"status": status}
    table = Path("study-results/results.csv")
    rows = csv.DictReader(table.read_text("utf-8").splitlines()) if table.exists() else []
    for row in rows:
        # The factors stand first, and end with the seed.
        run = ", ".join(list(row.values())[: list(row).index("seed") + 1])
        outcomes |= {f"{run}: {key}": row[key] for key in ("passed", "on_target") if key in row}
    return outcomes


def _page(page, release):
    shutil.copy(release / "scenarios/horseshoe.csv", ".")
    for name, path in USERS_FILES.items() if needs_public_data(page) else ():
        shutil.copy(path, name)
    blocks = re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```$", page.read_text("utf-8"), re.M | re.S)
    outcomes = {}
    sys.path.insert(0, os.getcwd())
    try:
        for number, block in enumerate(blocks, 1):
            outcomes |= {f"block {number}, {key}": value for key, value in _block(*block).items()}
    finally:
        sys.path.remove(os.getcwd())
        # Another release's page may have a module of the same name.
        for saved in Path().glob("*.py"):
            sys.modules.pop(saved.stem, None)
    return outcomes


def _block(language, role, text):
    if role.startswith("file="):
        Path(role.removeprefix("file=")).write_text(text, "utf-8")
        return {}
    if language == "sh":
        return _commands(text)
    if language == "python":
        return _program(text)
    if role not in ("scenario", "study", "profile"):
        return {}
    file = Path("example.toml")
    file.write_text(text, "utf-8")
    if role == "profile":
        return {"status": _command("machines", file)[0]}
    return _scenario(file) if role == "scenario" else _study(file)


def _commands(text):
    outcomes = {}
    for number, line in enumerate(re.findall(r"^mlcsim (.*)", text, re.M), 1):
        status, printed = _command(*shlex.split(line, comments=True))
        outcomes[f"command {number}: status"] = status
        if verdict := VERDICT_LINE.search(printed):
            outcomes[f"command {number}: passed"] = verdict[0].startswith(("PASS", "ok"))
            if "target" in verdict[0]:
                outcomes[f"command {number}: on_target"] = "on target" in verdict[0]
    return outcomes


def _program(text):
    import mlcsim

    names = {"__name__": "example"}
    status, printed = _captured(lambda: exec(compile(text, "<example>", "exec"), names))
    outcomes = {"status": status, "printed": re.findall(r"\b(?:True|False)\b", printed)}
    for name, value in names.items():
        if isinstance(value, mlcsim.Report):
            outcomes[f"{name}.passed"] = bool(value.passed)
    return outcomes


def _record(commit, release=None):
    if release is None:
        with tempfile.TemporaryDirectory() as folder:
            assert unpack(commit, folder), f"there is no commit {commit}"
            environment = os.environ | {"PYTHONPATH": folder}
            subprocess.run([sys.executable, __file__, commit, folder], env=environment, check=True)
        return
    import mlcsim

    release = Path(release)
    assert Path(mlcsim.__file__).is_relative_to(release)
    found = {
        example.relative_to(release).as_posix(): outcomes_of(example, release)
        for example in examples_of(release)
    }
    RECORDS.mkdir(exist_ok=True)
    record = {name: outcomes for name, outcomes in found.items() if outcomes}
    (RECORDS / f"{commit}.json").write_text(json.dumps(record, indent=1) + "\n", "utf-8")


if __name__ == "__main__":
    _record(*sys.argv[1:])
