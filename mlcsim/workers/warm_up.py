"""Small samples of each kind of work, which between them call every kernel.

`python -m mlcsim.workers.warm_up NAME` runs one, until it is done or its standard input closes.
Each sample imports only what it needs, since a process is started for it.
"""

import gc
import os
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np

import mlcsim

_MACHINE = "truebeam-millennium120"
_MATRIX = np.array([[3, 6, 4], [2, 1, 5], [5, 1, 2]])


def _target() -> mlcsim.FluenceMap:
    return mlcsim.FluenceMap.from_array(10 * _MATRIX, bixel_mm=5)


def _arc() -> mlcsim.Beam:
    """Return a short arc that moves its leaves, and whose gantry changes its speed."""
    (edges_mm,) = mlcsim.load_machine(_MACHINE).mlc.layer_edges_mm
    left_mm = np.outer([-8, -2, -6], np.ones(len(edges_mm) - 1))
    jaws_mm = np.tile([-10.0, 10.0], (3, 1))
    layer = mlcsim.Layer(edges_mm, left_mm, left_mm + 10)
    mu, gantry_deg = np.array([0.0, 2, 20]), np.array([0.0, 4, 5])
    return mlcsim.Beam(mu, (layer,), jaws_mm, jaws_mm, gantry_deg)


def replay() -> None:
    """Deliver an arc, and verify it against a map."""
    mlcsim.verify(mlcsim.simulate(_arc(), _MACHINE), _target())


def fluence() -> None:
    """Integrate a beam's fluence and compare it with a map, with no need of the simulator."""
    from simulator.fluence import OPAQUE
    from verifier.fluence.planar import compare_with_map

    compare_with_map(_arc(), OPAQUE, _target()).to_dict()


def direct_methods() -> None:
    """Fit segments and moving leaves to the head."""
    mlcsim.sequence(_target(), _MACHINE, "direct-dynamic", fixed_dose_rate=True)
    mlcsim.sequence(_target(), _MACHINE, "direct-aperture", segments=2)


def exact() -> None:
    """Search for the fewest segments, from below and from above."""
    from sequencers.static.exact.from_above.descent import compile_descent

    mlcsim.decompose(_MATRIX, "exact", reduce_tgi=True)
    compile_descent(icc=False)


def exact_under_icc() -> None:
    """Search as `exact` does, under the interleaf collision constraint."""
    from sequencers.static.exact.from_above.descent import compile_descent

    mlcsim.decompose(_MATRIX, "kalinowski", icc=True)
    mlcsim.decompose(_MATRIX, "exact", icc=True)
    compile_descent(icc=True)


def published_methods() -> None:
    """Run the other published methods that have kernels."""
    mlcsim.sequence(_target(), "ideal", "craft-balvert", time_s=3)
    for method in ("engel", "siochi", "sliding-window"):
        mlcsim.sequence(_target(), _MACHINE, method)


def logs() -> None:
    """Write, read and review the log of a faulty delivery."""
    from mlc_io.logs.dynalog import parse_table

    parse_table(b"\n\n\n\n60\n\n" + b"0," * 253 + b"0\n")
    plan = mlcsim.Plan((_arc(),))
    delivery = mlcsim.simulate(plan, _MACHINE, [{"kind": "backlash", "mm": 0.2}])
    with tempfile.TemporaryDirectory() as folder:
        log, plan_file = Path(folder, "log.bin"), Path(folder, "plan.dcm")
        mlcsim.write_log(delivery, log)
        mlcsim.write_plan(plan, plan_file)
        mlcsim.review_logs(log, plan_file, workers=1)


SAMPLES = {
    sample.__name__: sample
    for sample in (exact_under_icc, exact, replay, fluence, direct_methods, published_methods, logs)
}
"""By name: the longest first, and those that need `replay` and `fluence` after them."""


def _exit_when_input_closes() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_exit_when_input_closes, daemon=True).start()
    gc.disable()
    SAMPLES[sys.argv[1]]()
    # Taking the interpreter apart would only keep a core from other work.
    os._exit(0)
