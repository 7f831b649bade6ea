"""The first run, which compiles"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import ROOT, Figure, Unavailable, best_time, timed
from tests.compatibility.release_examples import unpack

RELEASE = "2202e49"
"""The last release that compiled on one core."""

PACKAGES = [file.parent for file in ROOT.glob("*/py.typed")]
MAP = (str(ROOT / "scenarios/horseshoe.csv"), "--bixel-mm", "5")
BEST = ("sequence", *MAP, "--method", "best", "--machine", "truebeam-millennium120")


def command(code: Path, cache: Path, *words: str) -> None:
    """Run the command line of the code in one folder, with its compiled loops in another."""
    environment = {**os.environ, "PYTHONPATH": str(code), "NUMBA_CACHE_DIR": str(cache)}
    launch = [sys.executable, "-m", "mlcsim", *words]
    subprocess.run(launch, cwd=code, env=environment, capture_output=True, check=True)


def best() -> Iterator[Figure]:
    """Time `sequence --method best` with an empty cache and then a full one, beside the release."""
    with tempfile.TemporaryDirectory() as folder:
        release, its_cache, cache = (Path(folder, name) for name in ("code", "old", "new"))
        if not unpack(RELEASE, release):
            raise Unavailable(f"the commit {RELEASE} is not in this repository's history")
        # An installation has its byte code already.
        subprocess.run([sys.executable, "-m", "compileall", "-q", release, *PACKAGES], check=True)
        _, old_s = timed(command, release, its_cache, *BEST)
        _, new_s = timed(command, ROOT, cache, *BEST)
        name = "`mlcsim sequence --method best`"
        yield Figure(f"First {name}", new_s, "s", beside=f"{RELEASE}: {old_s:.3g} s")
        yield Figure(f"That time, as a share of {RELEASE}'s", new_s / old_s, at_most=0.65)
        old_s = best_time(lambda: command(release, its_cache, *BEST))
        new_s = best_time(lambda: command(ROOT, cache, *BEST))
        yield Figure(f"Warm {name}", new_s, "s", at_most=1, beside=f"{RELEASE}: {old_s:.3g} s")


def everything() -> Iterator[Figure]:
    """Time `mlcsim compile`, and see whether the demo then has anything left to compile."""
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder, "cache")
        yield Figure("`mlcsim compile`", timed(command, ROOT, cache, "compile")[1], "s")
        compiled = set(cache.rglob("*.kernel"))
        command(ROOT, cache, "demo", "--out", str(Path(folder, "demo")))
        left = set(cache.rglob("*.kernel")) - compiled
        yield Figure("Loops that the demo then compiles", len(left), at_most=0)


MEASUREMENTS = (best, everything)
