"""The command `optimize`."""

import json
from pathlib import Path

import numpy as np
import pytest

import mlcsim

TRUEBEAM = ("-m", "truebeam-millennium120")


@pytest.fixture
def optimize(cli):
    """Runs the command on two beams of two bixels, each of which gives one voxel 0.01 Gy an MU."""
    matrix = {"data": [0.01] * 4, "indices": range(4), "indptr": range(5), "shape": [4, 4]}
    bixels = {"bixel_beam": [0, 0, 1, 1], "bixel_x_mm": [-10, 10] * 2, "bixel_y_mm": [0] * 4}
    structures = {"voxel_structure": [0, 0, 0, 1], "structure_names": ["PTV", "cord"]}
    np.savez("case.npz", **matrix, **bixels, **structures, bixel_mm=20, gantry_deg=[0, 90])

    def run(limit, *words):
        Path("goals.toml").write_text(f"[ptv]\ndose_gy = 1\n{limit}\n[cord]\nweight = 1\n")
        return cli("optimize", "case.npz", "--goals", "goals.toml", *words)

    return run


def test_it_writes_a_plan_that_verify_finds_the_same_dose_in(cli, optimize):
    outputs = ("--out", "plan.dcm", "--report", "plan.html", "--energy", "10FFF")
    done = optimize("d95_min_gy = 1.1", *TRUEBEAM, *outputs, "--json")
    result = json.loads(done.out)
    assert (done.status, result["dose_method"]) == (0, "direct")
    assert result["dose"]["structures"]["PTV"]["d95_gy"] >= 1.1
    assert "D95 at least 1.1 Gy" in Path("plan.html").read_text()
    assert [beam.energy_mv for beam in mlcsim.read_plan("plan.dcm").beams] == [10, 10]
    checked = cli("verify", "plan.dcm", *TRUEBEAM, "--case", "case.npz", "--goals", "goals.toml")
    assert checked.status == 0
    assert "ptv D95 at least 1.1 Gy: 1.10" in checked.out


def test_the_convex_model_is_the_default_and_names_direct(optimize):
    done = optimize("", *TRUEBEAM)
    assert done.status == 0
    assert "by the method convex" in done.out
    assert '"direct"' in done.out


def test_a_missed_goal_fails(optimize):
    done = optimize("min_gy = 1", "-m", "ideal", "--method", "direct", "--max-mu", "100")
    assert done.status == 1
    assert "NOT met" in done.out


@pytest.mark.parametrize(
    ("limit", "words", "message"),
    [
        ("d95_min_gy = 1", ("--method", "convex"), "--method direct"),
        ("", ("--segments", "2", "--max-mu", "0.01"), "max_mu = 0.01 does not hold"),
        ("", ("--report", "goals.toml"), "goals.toml"),
        ("", ("--weights", "w.mat"), "matRad workspace"),
        ("[rectum]\nmax_gy = 1", (), "no structure 'rectum'"),
    ],
)
def test_bad_input_writes_nothing(optimize, limit, words, message):
    done = optimize(limit, *TRUEBEAM, "--out", "plan.dcm", *words)
    assert (done.status, Path("plan.dcm").exists()) == (2, False)
    assert message in done.err
