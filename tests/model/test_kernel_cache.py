import os
import subprocess
import sys

from benchmarks.harness import ROOT

CALLEE = """
from typing import NamedTuple
from mlc_model.compiled import kernel
SCALE = {scale}
class Pair(NamedTuple):
    {first}: float
    {second}: float
@kernel
def inner(x):
    return x {operator} 1
"""
CALLER = """
import callee
from callee import Pair, inner
from mlc_model.compiled import kernel
@kernel
def outer(pair):
    return inner(pair.a) * callee.SCALE
print(outer(Pair(a=10.0, b=0.0)), sum(outer.stats.cache_hits.values()))
"""


def test_a_change_in_another_file_never_runs_old_code(tmp_path):
    usual = {"scale": 2, "operator": "+", "first": "a", "second": "b"}
    edits = [{}, {}, {"operator": "-"}, {"scale": 3}, {"first": "b", "second": "a"}]
    sources = [CALLEE.format(**usual | edit) for edit in edits]
    (tmp_path / "caller.py").write_text(CALLER)
    # Importing both modules anew is as good as a new process, and much quicker.
    program = f"""
import importlib, pathlib, sys
for source in {sources!r}:
    pathlib.Path("callee.py").write_text(source)
    importlib.invalidate_caches()
    import caller
    del sys.modules["caller"], sys.modules["callee"]
"""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-B", "-c", program]
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert printed.splitlines() == ["22.0 0", "22.0 1", "18.0 0", "33.0 0", "22.0 0"]
