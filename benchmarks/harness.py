"""What the benchmarks share: figures, timing, the public data and the peers' environments."""

import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import mlcsim

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"


class Unavailable(Exception):
    """The data or the peer that a measurement needs is not here."""


class Figure(NamedTuple):
    """A measured value and the bound that it should meet; `beside` is the peer's or paper's."""

    name: str
    value: float
    unit: str = ""
    at_most: float | None = None
    at_least: float | None = None
    beside: str = ""

    @property
    def met(self) -> bool:
        return (self.at_most is None or self.value <= self.at_most) and (
            self.at_least is None or self.value >= self.at_least
        )


def data_file(name: str) -> Path:
    """Return a file or folder of the public data."""
    if not (DATA / name).exists():
        raise Unavailable(f"the public data file ../shared/data/{name} is not here")
    return DATA / name


def public_maps() -> list[mlcsim.FluenceMap]:
    """Return the clinical maps of the public data, each at its own bixel size."""
    sizes = {"cort_prostate.csv": 10, "fine_42x29.csv": 3.5, "cerr_prostate_5beams.txt": 10}
    sizes |= {"tg119_beam1.csv": 10, "tg119_beam2.csv": 10}
    maps = [mlcsim.read_fluence(data_file("maps/head_neck_1.optimal_fluence"), max_mu=100)]
    for name, bixel_mm in sizes.items():
        maps += mlcsim.read_fluences(data_file(f"maps/{name}"), bixel_mm, outside=-1)
    return maps


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    """Return a call's result and the seconds that it took."""
    started = time.perf_counter()
    return function(*args, **options), time.perf_counter() - started


def best_time(function: Callable[[], Any], repeats: int = 5) -> float:
    """Return the least time of several calls, after one to warm up."""
    function()
    return min(timed(function)[1] for _ in range(repeats))


def launched(*command: str, folder: str | None = None) -> tuple[str, float, float]:
    """Run Python with these arguments; return its output, seconds, and largest process in MiB.

    A small launcher stands between, since a child starts out with its parent's peak memory.
    """
    launcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    words = [sys.executable, "-c", launcher, sys.executable, *command]
    done, seconds = timed(
        subprocess.run, words, cwd=folder, capture_output=True, text=True, check=True
    )
    output, _, mib = done.stdout.rstrip().rpartition("\n")
    return output, seconds, float(mib)


def ask_peer(peer: str, function: str, *args: Any) -> tuple[Any, float]:
    """Call a function of `peers/with_<peer>.py` in the peer's environment; return it and its time."""
    python = ROOT / ".venv-peers" / peer / "bin" / "python"
    if not python.exists():
        raise Unavailable(f"the environment of the peer '{peer}' is not here; run 'make peers'")
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "call.pickle")
        exchange.write_bytes(pickle.dumps((f"with_{peer}", function, args)))
        subprocess.run([python, ROOT / "benchmarks/peers/call.py", exchange], check=True)
        return pickle.loads(exchange.read_bytes())
