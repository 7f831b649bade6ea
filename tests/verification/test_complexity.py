"""Each complexity measure against a case worked by hand, a pixel count or another tool."""

from dataclasses import asdict

import numpy as np
import pytest

import mlcsim
from verifier.metrics.complexity import aperture_measures, complexity

from support import beam, data, replay

# Three pairs of 10 mm leaves. A staircase gets 3 MU, and then a thin bar gets 1 MU.
STAIRS = [0, 4, 10], [20, 20, 14]
BAR = [2, 2, 2], [10, 10, 10]
TWO_SEGMENTS = beam([0, 3, 3, 4], [STAIRS[0]] * 2 + [BAR[0]] * 2, [STAIRS[1]] * 2 + [BAR[1]] * 2)


def test_two_segments_by_hand():
    # Left bank: steps of 4 and 6 in an extent of 10. Right bank: 0 and 6 in an extent of 6.
    stairs_lsv = (6 + 4) / (2 * 10) * (6 + 0) / (2 * 6)
    # The rows are open at their widest from 0 to 20, 2 to 20 and 2 to 14.
    stairs_aav, bar_aav = (20 + 16 + 4) / 50, 3 * 8 / 50
    # Along the leaves, the staircase has a bottom of 20, steps of 4, 6 and 6, and a top of 4.
    stairs_edge, bar_edge = (20 + 4 + 6 + 6 + 4) / 400, (8 + 8) / 240
    assert asdict(complexity(TWO_SEGMENTS)) == pytest.approx(
        {
            "mcs": 0.75 * stairs_lsv * stairs_aav + 0.25 * bar_aav,
            "lsv": 0.75 * stairs_lsv + 0.25,
            "aav": 0.75 * stairs_aav + 0.25 * bar_aav,
            "edge_metric_per_mm": 0.75 * stairs_edge + 0.25 * bar_edge,
            "sas_5mm": 0.75 / 3,
            "sas_10mm": 0.75 / 3 + 0.25,
            "mean_area_mm2": 0.75 * 400 + 0.25 * 240,
            "mean_gap_mm": 0.75 * 40 / 3 + 0.25 * 8,
            "leaf_travel_mm": (2 + 2 + 8 + 10 + 10 + 4) / 6,
            "mu_per_degree": None,
        }
    )


def test_the_report_and_its_json_carry_every_measure():
    figures = replay(TWO_SEGMENTS).to_dict()["beams"][0]
    assert figures["mcs"] == pytest.approx(0.27)
    for name, value in asdict(complexity(TWO_SEGMENTS)).items():
        assert figures[name] == value


def test_an_open_field_scores_one():
    found = complexity(beam([0, 5], [[-20] * 4] * 2, [[20] * 4] * 2))
    assert (found.mcs, found.lsv, found.aav, found.sas_10mm) == (1, 1, 1, 0)
    assert found.edge_metric_per_mm == pytest.approx(2 * 40 / 40**2)


def test_moving_leaves_average_each_part_before_the_product():
    # From a full rectangle (both parts 1) to a step in one bank (no LSV, three quarters the area).
    found = complexity(beam([0, 1], [[0, 0], [0, 0]], [[20, 20], [20, 10]]))
    assert found.mcs == pytest.approx((1 + 0) / 2 * (1 + 0.75) / 2)


def test_a_gap_of_exactly_the_limit_is_not_small():
    assert complexity(beam([0, 1], [6.08, 6.08], [16.08, 16.08])).sas_10mm == 0


def test_jaws_trim_the_area_and_hide_rows():
    jaws = {"x_jaws_mm": [[0, 15]] * 2, "y_jaws_mm": [[5, 20]] * 2}
    found = complexity(beam([0, 1], [STAIRS[0]] * 2, [STAIRS[1]] * 2, **jaws))
    assert found.mean_area_mm2 == pytest.approx(15 * 5 + 11 * 10)
    assert found.edge_metric_per_mm == pytest.approx((15 + 4 + 11) / 185)
    assert found.sas_5mm == 0


@pytest.mark.parametrize(
    ("mu", "gantry", "wanted"),
    [
        ([0, 30, 120], [350, 370, 410], 2),
        ([0, 30, 120], [20, 50, 20], 2),
        ([0, 0, 120], [0, 90, 130], 3),
        ([0, 60, 60, 120], [0, 0, 90, 90], None),
        (np.arange(50), [0, 0.1] * 25, None),
    ],
    ids=["through 0", "there and back", "beam-off turn", "two fixed angles", "a log's jitter"],
)
def test_mu_per_degree_counts_the_turn_with_the_beam_on(mu, gantry, wanted):
    arc = beam(mu, [0] * len(mu), [9] * len(mu), gantry_deg=gantry)
    assert complexity(arc).mu_per_degree == pytest.approx(wanted)


def test_a_beam_without_an_aperture_of_leaves_has_no_such_measures():
    jaws_only = mlcsim.Beam([0, 90], x_jaws_mm=[[-5, 5]] * 2, gantry_deg=[0, 45])
    assert (complexity(jaws_only).mcs, complexity(jaws_only).mu_per_degree) == (None, 2)
    assert complexity(beam([0, 1], [3, 3], [3, 3])).mcs is None


@pytest.mark.parametrize("seed", range(10))
def test_area_and_edges_of_two_staggered_layers_match_a_pixel_count(seed):
    random = np.random.default_rng(seed)
    layers, lit = [], np.ones((60, 60), bool)
    y, x = np.mgrid[-30:30, -30:30] + 0.5
    for edges in (np.arange(-30, 31, 10), np.arange(-25, 26, 10)):
        left, right = np.sort(random.integers(-25, 25, (2, len(edges) - 1)), axis=0)
        layers.append(mlcsim.Layer(edges, [left] * 2, [right] * 2))
        pair = ((y - edges[0]) // 10).astype(int).clip(0, len(left) - 1)
        lit &= (y > edges[0]) & (y < edges[-1]) & (x > left[pair]) & (x < right[pair])
    lit &= (x > -18) & (x < 12) & (y > -13) & (y < 22)
    found = aperture_measures(mlcsim.Beam([0, 1], layers, [[-18, 12]] * 2, [[-13, 22]] * 2))
    assert found.area_mm2[0] == lit.sum()
    assert found.edge_metric_per_mm[0] * lit.sum() == pytest.approx((lit[1:] != lit[:-1]).sum())


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("eclipse_hd120_sliding_tg119_hn", 0.142724),
        ("elements_agility_vmat", 0.241675),
        ("raystation_m120_vmat", 0.099413),
    ],
)
def test_edge_metric_of_real_plans_matches_aperturecomplexity(name, theirs):
    """The values are those that the repository rt-complexity-lens records for that package."""
    plan = mlcsim.read_plan(data(f"more/plans/{name}.dcm"))
    ours = sum(each.total_mu * complexity(each).edge_metric_per_mm for each in plan.beams)
    assert ours / plan.tnmu == pytest.approx(theirs, abs=1e-5)
