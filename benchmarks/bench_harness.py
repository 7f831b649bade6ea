"""Checks and studies"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Figure, launched

STUDY = 'machines = "truebeam-millennium120"\nmethods = "kalinowski"\nrandom_maps.count = {}\n'
SEQUENCER = "import mlcsim\ndef sweep(m): return mlcsim.decompose(m, 'sweep', icc=True)\n"


def command(files: dict[str, str], *words: str) -> tuple[float, float]:
    """Run mlcsim among some files; return the seconds, and the MiB of its largest process."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text)
        return launched("-m", "mlcsim", *words, folder=folder)[1:]


def check() -> Iterator[Figure]:
    seconds = [
        command({"mine.py": SEQUENCER}, "check", "mine:sweep", "--icc", "--min-mu")[0]
        for _ in range(2)
    ]
    yield Figure("`mlcsim check` of a correct sequencer", seconds[-1], "s", 10)


def study() -> Iterator[Figure]:
    """15 x 15 maps of 5 mm bixels, `kalinowski`, on a TrueBeam."""
    (two_s, small_mib), (large_s, large_mib), (one_s, _) = (
        command({"s.toml": STUDY.format(runs)}, "study", "s.toml", "--workers", str(workers))
        for runs, workers in ((1000, 2), (10_000, 2), (1000, 1))
    )
    yield Figure("Study of 10,000 runs on two cores", 10_000 / large_s, "runs/s", at_least=100)
    yield Figure("The speed-up of 1,000 runs over one core", one_s / two_s, "x", at_least=1.7)
    yield Figure(
        f"The peak memory of 10,000 runs, {large_mib:.0f} MiB, over that of 1,000 runs",
        large_mib / small_mib,
        "x",
        1.1,
    )


MEASUREMENTS = (check, study)
