"""Compiling kernels on several cores.

Numba compiles one function at a time in a process. So other processes run small samples of work
(`warm_up.py`), and the kernels that these compile reach this one through the disk cache. Each is a
fresh interpreter that imports only mlcsim, so a user's script is never run again.
"""

import atexit
import importlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from mlc_model.cores import usable_cores

if TYPE_CHECKING:
    from subprocess import Popen

    from mlc_model.kernel_cache import KernelCache

AHEAD = {
    "replay": "simulator.control_loop:run_loop",
    "fluence": "simulator.exposure:_integrate",
}
"""The samples that nearly every command needs, each with a kernel that shows it to be compiled."""

_PACKAGES_WITH_KERNELS = ("mlc_model", "mlc_io", "sequencers", "simulator", "verifier")
_LOOK_EVERY_S = 0.25

_first_compilation = threading.Lock()
_held_until_exit = ExitStack()
atexit.register(_held_until_exit.close)


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """At this process's first compilation, have other cores start on the samples of `AHEAD`."""
    is_wanted = usable_cores() > 1 and os.environ.get("MLCSIM_COMPILE_AHEAD") != "0"
    if is_wanted and _first_compilation.acquire(blocking=False):
        # Nothing depends on this work, so whatever stops it costs only time.
        with suppress(Exception):
            for sample, kernel_name in AHEAD.items():
                _start_if_needed(sample, kernel_name)
    yield


def _start_if_needed(sample: str, kernel_name: str) -> None:
    from mlc_model.compiled import kernel_caches
    from mlc_model.file_lock import file_lock

    module, _, name = kernel_name.partition(":")
    kernel = getattr(importlib.import_module(module), name)
    kept = kernel_caches()[kernel]
    if kept.cache_path is None or kept.has_code():
        return
    # The workers of a study all get here at once, and only one of them need start a sample.
    if _held_until_exit.enter_context(file_lock(kept.cache_path / f"{sample}.lock", wait_s=0)):
        threading.Thread(target=_ended, args=(_started(sample),), daemon=True).start()


def every_kernel() -> list["KernelCache"]:
    """Import all kernels, and return their caches."""
    import pkgutil

    from mlc_model.compiled import kernel_caches

    for package in _PACKAGES_WITH_KERNELS:
        for module in pkgutil.walk_packages(
            importlib.import_module(package).__path__, f"{package}."
        ):
            importlib.import_module(module.name)
    kept = kernel_caches().values()
    return [each for each in kept if each.name.startswith(_PACKAGES_WITH_KERNELS)]


def compile_all(kernels: list["KernelCache"]) -> list[str]:
    """Run every sample, one on each core, and return the names of those that failed.

    Progress is reported as the share of `kernels` that are in the cache.
    """
    from mlc_model.progress import report_progress
    from mlcsim.workers.warm_up import SAMPLES

    waiting, failed = list(SAMPLES), []
    running: dict[str, Popen[bytes]] = {}
    missing = kernels
    while waiting or running:
        while waiting and len(running) < usable_cores():
            sample = waiting.pop(0)
            running[sample] = _started(sample)
        time.sleep(_LOOK_EVERY_S)
        for sample in [name for name, process in running.items() if process.poll() is not None]:
            if _ended(running.pop(sample)) != 0:
                failed.append(sample)
        missing = [kernel for kernel in missing if not kernel.has_code()]
        report_progress(1 - len(missing) / len(kernels))
    return failed


def _started(sample: str) -> "Popen[bytes]":
    """Start a process that runs a sample, and that ends with this one."""
    import subprocess

    import numba

    # A program that embeds Python may give its own file as the executable.
    if not Path(sys.executable or "").name.lower().startswith("python"):
        raise OSError(f"'{sys.executable}' is no Python, so it cannot be started to compile")
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
        "NUMBA_CACHE_DIR": numba.config.CACHE_DIR,
        "MLCSIM_COMPILE_AHEAD": "0",
    }
    # It ends when its input does, which happens even if this process is killed.
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "mlcsim.workers.warm_up", sample],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=environment,
    )
    atexit.register(_kill, process)
    return process


def _ended(process: "Popen[bytes]") -> int:
    """Wait for a sample's process, and return its exit status."""
    status = process.wait()
    assert process.stdin is not None
    process.stdin.close()
    return status


def _kill(process: "Popen[bytes]") -> None:
    process.kill()
    _ended(process)
