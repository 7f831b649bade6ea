"""Compiling in several processes, in a shared install, and with a Numba that is not known."""

import os
import subprocess
import sys

import pytest

from benchmarks.harness import ROOT
from mlc_model.file_lock import file_lock
from mlcsim.workers import compiling

KERNEL = """
from mlc_model.compiled import in_place_kernel, kernel_step, long_kernel_step, on_compile
@kernel_step
def step(x): return x + 1
@long_kernel_step
def long_step(x): return 2 * step(x)
@in_place_kernel
def outer(x): return long_step(x)
on_compile(lambda: None)
"""
CALL = "from loops import outer; print(outer(20), sum(outer.stats.cache_hits.values()))"


def started(program, folder, **variables):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": "", **variables}
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-B", "-c", program]
    return subprocess.Popen(command, cwd=folder, env=environment, text=True, **pipes)


def printed(process):
    out, err = process.communicate()
    assert process.returncode == 0, err
    return out.split(), err


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "loops.py").write_text(KERNEL)
    return tmp_path


@pytest.mark.skipif(sys.platform == "win32", reason="there each process compiles for itself")
def test_of_two_processes_one_compiles_and_a_read_only_install_serves_others(folder):
    both = [started(CALL, folder) for _ in range(2)]
    assert sorted(printed(each)[0] for each in both) == [["42", "0"], ["42", "1"]]
    # Root may write anywhere, so the refusal is played.
    read_only = "import os; os.access = lambda *_: False; "
    home = str(folder / "home")
    assert printed(started(read_only + CALL, folder, XDG_CACHE_HOME=home))[0] == ["42", "1"]


@pytest.mark.skipif(sys.platform == "win32", reason="there each process compiles for itself")
def test_a_lock_that_is_not_released_is_given_up_on(folder):
    ask = "from mlc_model.file_lock import *\nwith file_lock(Path('a'), 0.1) as held: print(held)"
    with file_lock(folder / "a", 0) as is_held:
        assert is_held and printed(started(ask, folder))[0] == ["False"]
    assert printed(started(ask, folder))[0] == ["True"]


@pytest.mark.parametrize(
    ("change", "warns"),
    [
        (
            "import sys, numba; sys.modules['numba.misc.appdirs'] = None\n"
            "for known in numba.core.cpu.CPUTargetOptions.__mro__:\n"
            "    for name in {'_nrt', 'forceinline', 'no_cfunc_wrapper'} & set(vars(known)):\n"
            "        delattr(known, name)",
            True,
        ),
        (
            "from numba.core.compiler import CompileResult; del CompileResult._reduce\n"
            "from mlc_model.kernel_cache import KernelCache; KernelCache.load_overload = None",
            False,
        ),
    ],
    ids=["a module and options are gone", "the cache is called in another way"],
)
def test_an_unknown_numba_costs_only_the_cache(folder, change, warns):
    out, err = printed(started(f"{change}\n{CALL}", folder))
    assert out == ["42", "0"] and ("compiles it anew" in err) == warns
    assert not list(folder.rglob("*.kernel"))


def test_the_samples_call_every_kernel(tmp_path):
    """If this fails, give a sample in `warm_up.py` some work that reaches the new kernel."""
    program = """
from mlc_model.compiled import kernel_caches
from mlc_model.kernel_digest import _ingredients
from mlcsim.workers import compiling, warm_up
for sample in warm_up.SAMPLES.values():
    sample()
called = [kernel for kernel in kernel_caches() if kernel.overloads]
reached = {text for kernel in called for text in _ingredients(kernel, set())}
print(len(called), *(each.name for each in compiling.every_kernel() if each.name not in reached))
"""
    cache = os.environ.get("NUMBA_CACHE_DIR", "")
    (called, *missed), _ = printed(started(program, tmp_path, NUMBA_CACHE_DIR=cache))
    assert int(called) > 40 and missed == []


def test_a_script_with_no_main_guard_runs_once_and_leaves_no_process(folder):
    """Its own small kernel sets off the samples, which the script then does not wait for."""
    (folder / "script.py").write_text(
        "import mlcsim\n"
        "from mlcsim.workers import compiling\n"
        "compiling.usable_cores, start = (lambda: 2), compiling._started\n"
        "def started(sample):\n"
        "    process = start(sample)\n"
        "    print(sample, process.pid)\n"
        "    return process\n"
        f"compiling._started = started\n{CALL}\n"
    )
    program = "import runpy; runpy.run_path('script.py', run_name='__main__')"
    out, err = printed(started(program, folder, NUMBA_CACHE_DIR=str(folder / "empty")))
    assert out[:-2:2] == list(compiling.AHEAD) and out[-2:] == ["42", "0"] and not err
    if sys.platform == "linux":
        assert not any(os.path.exists(f"/proc/{pid}") for pid in out[1:-2:2])


def test_the_command_runs_its_samples_and_says_what_is_left(cli, monkeypatch):
    monkeypatch.setattr("mlcsim.workers.warm_up.SAMPLES", {"fluence": None, "no_such": None})
    ran = cli("compile")
    assert ran.status == 1 and "fast loops are compiled" in ran.out
    assert "failed: no_such" in ran.out and "failed: fluence" not in ran.out
