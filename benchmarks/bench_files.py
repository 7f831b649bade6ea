"""Large files"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from benchmarks.harness import Figure, launched

_MAP = np.arange(6.0).reshape(2, 3)
_CAPPED = "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32)); import mlcsim\n"
"""Each file is read by a new process, which may use 4 GiB."""


def _measured(name: str, call: str, wanted: str, most_s: float) -> Iterator[Figure]:
    code = f"{_CAPPED}try: print({call})\nexcept mlcsim.InputError as error: print(error)"
    output, seconds, mib = launched("-c", code)
    if wanted not in output:
        raise AssertionError(f"{name}: {output}")
    yield Figure(f"{name}, with Python's start", seconds, "s", most_s)
    yield Figure("Its memory", mib * 2**20 / 1e6, "MB", 500)


def matlab() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "large.mat")
        with h5py.File(path, "w", userblock_size=512) as file:
            # An array that was never filled takes no room in the file.
            file.create_dataset("ct", (2000, 2000, 120), float, chunks=True)
            file["fluence"] = _MAP.T
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
        name, call = "Refuse a MATLAB 7.3 array of 3.8 GB", f"mlcsim.read_fluences({str(path)!r})"
        yield from _measured(name, call, "cells in all", 3)
        call = f"mlcsim.read_fluence({str(path)!r}, map='fluence')"
        yield from _measured("Read a map beside it", call, "2 x 3", 3)

        case = {"ct": np.zeros((512, 512, 150), order="F"), "fluence": _MAP}
        scipy.io.savemat(path, {"case": case}, do_compression=True)
        name = "Read a map behind a CT of 315 MB, in one compressed struct"
        call = f"mlcsim.read_fluence({str(path)!r}, map='case.fluence')"
        yield from _measured(name, call, "2 x 3", 3)


def breathing_trace() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        path, time_s = Path(folder, "trace.csv"), np.arange(3_300_000) * 0.04
        samples = zip(time_s.tolist(), (10 * np.sin(np.pi * time_s / 4) ** 2).tolist(), strict=True)
        path.write_text("time_s,depth_mm\n" + "".join(f"{t:.2f},{mm:.5f}\n" for t, mm in samples))
        gate = {"kind": "gating", "file": str(path), "open_percent": 30}
        name = f"Gate a beam by a trace of {path.stat().st_size / 1e6:.0f} MB"
        call = f"mlcsim.simulate(mlcsim.Beam([0, 50]), 'ideal', [{gate!r}])"
        yield from _measured(name, call, "50.0 MU in 16.0 s", 10)


MEASUREMENTS = (matlab, breathing_trace)
