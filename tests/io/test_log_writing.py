"""Simulated deliveries as trajectory logs."""

from dataclasses import replace

import numpy as np
import pytest

import mlcsim
from mlcsim import InputError, write_log

from log_files import dynalog, plan_of, sweep, sweep_plan, trajectory_log
from support import peer

TRUEBEAM = "truebeam-millennium120"
OFFSET = {"kind": "leaf_offset", "pair": 30, "bank": "right", "mm": 0.4}


@pytest.fixture(scope="module")
def simulated():
    """An arc through 0, and three segments at other angles, with one leaf out of place."""
    (arc,) = sweep_plan(gantry_deg=[355, 365], collimator_deg=30).beams
    tips = np.repeat([-30, -10, -25], 2)
    mu = [0, 5, 5, 12, 12, 15]
    (steps,) = plan_of(mu, tips, tips + 30, gantry_deg=90, couch_deg=10, number=2).beams
    return mlcsim.simulate(mlcsim.Plan((arc, steps)), TRUEBEAM, [OFFSET])


def test_a_written_log_reads_back_as_it_was_simulated(simulated, tmp_path):
    write_log(simulated, tmp_path / "x.bin")
    log = mlcsim.read_log(tmp_path / "x.bin")
    assert log.notes == ()
    for ours, read in zip(mlcsim.verify(simulated).beams, mlcsim.verify(log).beams, strict=True):
        assert (read.ns, read.holds, read.passed) == (ours.ns, 0, True)
        assert read.delivered_mu == pytest.approx(ours.delivered_mu, abs=1e-4)
        assert read.delivery_time_s == pytest.approx(ours.delivery_time_s, abs=0.041)
        by_leaf = ours.tracking.leaves.rms_by_leaf
        assert read.tracking.leaves.rms_by_leaf == pytest.approx(by_leaf, abs=0.01)
    plan = mlcsim.Plan([beam.planned for beam in simulated.beams])
    against_plan = mlcsim.verify(mlcsim.match_log(log, plan))
    assert against_plan.passed
    assert against_plan.beams[1].tracking.max_couch_offset_deg == pytest.approx(0, abs=1e-4)


def test_pylinac_finds_the_same_mu_and_leaf_errors(simulated, tmp_path):
    write_log(replace(simulated, beams=simulated.beams[:1]), tmp_path / "one.bin")
    write_log(simulated, tmp_path / "two.bin")
    paths = [str(tmp_path / name) for name in ("one.bin", "two.bin")]
    one, two = peer("pylinac", "mu_and_leaf_errors", paths)
    arc = mlcsim.verify(simulated).beams[0]
    # pylinac lists the right bank first.
    by_leaf = np.roll(arc.tracking.leaves.rms_by_leaf, 60)
    assert one["rms_by_leaf_mm"] == pytest.approx(by_leaf, abs=0.002)
    assert (one["mu"], two["mu"]) == pytest.approx((20, 35), abs=0.001)
    assert two["table_mu"] == [20, 15]


def test_a_beam_that_an_interlock_ended_reads_as_cut_short(tmp_path):
    stuck = {"kind": "stuck_leaf", "pair": 30, "bank": "right"}
    write_log(mlcsim.simulate(sweep_plan(), TRUEBEAM, [stuck]), tmp_path / "x.bin")
    assert "of the 20.0 MU ordered" in " ".join(
        mlcsim.verify(mlcsim.read_log(tmp_path / "x.bin")).failures
    )


def test_a_halcyon_log_is_written_as_it_was_read(tmp_path):
    right = np.tile(np.arange(57.0), (101, 1))
    path = trajectory_log(tmp_path / "x.bin", sweep()["mu"], -20, right, model=6, jaws=None)
    write_log(mlcsim.read_log(path), tmp_path / "y.bin")
    first, again = (mlcsim.read_log(tmp_path / n).beams[0].actual for n in ("x.bin", "y.bin"))
    assert again.all_axes()[1:-1] == pytest.approx(first.all_axes(), abs=1e-4)


def test_what_a_trajectory_log_cannot_hold_is_refused(tmp_path):
    target = mlcsim.FluenceMap.from_array([[1]])
    for delivery, message in (
        (mlcsim.simulate(mlcsim.sequence(target, "ideal", "sweep"), "ideal"), "a Varian MLC"),
        (mlcsim.read_log(dynalog(tmp_path / "Ax.dlg", **sweep())), "no absolute MU"),
        (sweep_plan(), "takes a Delivery"),
    ):
        with pytest.raises(InputError, match=message):
            write_log(delivery, tmp_path / "x.bin")
    assert not (tmp_path / "x.bin").exists()


@pytest.mark.parametrize("with_leaves", [(), sweep_plan().beams])
def test_a_beam_of_jaws_alone_is_written_with_its_leaves_drawn_back(with_leaves, tmp_path):
    jaws = {"x_jaws_mm": [[-30, 30]] * 2, "y_jaws_mm": [[-20, 20]] * 2}
    plan = mlcsim.Plan([*with_leaves, mlcsim.Beam([0, 10], number=2, **jaws)])
    write_log(mlcsim.simulate(plan, TRUEBEAM), tmp_path / "x.bin")
    log = mlcsim.read_log(tmp_path / "x.bin")
    assert (log.beams[-1].actual.layers[0].right_mm == 200).all()
    assert mlcsim.verify(mlcsim.match_log(log, plan, TRUEBEAM)).passed
