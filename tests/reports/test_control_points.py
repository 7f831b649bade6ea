"""The table with a row for each control point or segment."""

import csv
from dataclasses import replace

import pytest

import mlcsim

from support import beam, data, ideal

# At 600 MU/min and 10 mm/s: 1 s on, 2 s of travel, 2 s on.
MACHINE = {"beam__max_dose_rate_mu_min": 600, "mlc__max_speed_mm_s": 10}
TWO_SEGMENTS = beam([0, 10, 10, 30], [0, 0, 20, 20], [8, 8, 24, 24], name="=SUM(A1)")
# The first interval is paced by the dose rate (1 s), and the second by the leaves (3 s).
SWEEP = beam([0, 10, 20], [0, 5, 35], [10, 15, 45], number=2, gantry_deg=[-10, -10, -10])


def read(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def table(tmp_path):
    def rows(delivery):
        mlcsim.write_control_points(mlcsim.verify(delivery), tmp_path / "points.csv")
        return read(tmp_path / "points.csv")

    return rows


def simulated(*beams, faults=(), **changes):
    return mlcsim.simulate(mlcsim.Plan(beams), ideal(**MACHINE, **changes), faults)


def numbers(rows, column):
    return [float(row[column]) if row[column] else None for row in rows]


def test_a_static_beam_has_a_row_for_each_segment(table):
    rows = table(simulated(TWO_SEGMENTS))
    for column, wanted in {
        "segment": [1, 2],
        "control_point": [0, 2],
        "cumulative_mu": [0, 10],
        "mu": [10, 20],
        "delivered_mu": [10, 20],
        "start_s": [0, 3],
        "duration_s": [3, 2],
        "beam_on_s": [1, 2],
        "area_mm2": [80, 40],
        "sas_5mm": [0, 1],
        "left_1_mm": [0, 20],
        "right_1_mm": [8, 24],
    }.items():
        assert numbers(rows, column) == pytest.approx(wanted, abs=1e-5), column
    assert [row["limited_by"] for row in rows] == ["travel", "dose_rate"]


def test_a_dynamic_beam_has_a_row_for_each_control_point(table):
    rows = table(simulated(TWO_SEGMENTS, SWEEP))[2:]
    assert numbers(rows, "beam") == [2, 2, 2]
    assert numbers(rows, "segment") == [None] * 3
    assert numbers(rows, "start_s") == pytest.approx([0, 1, 4])
    assert numbers(rows, "gantry_deg") == [350] * 3
    assert [row["limited_by"] for row in rows] == ["dose_rate", "leaf_speed", ""]


def test_points_that_the_beam_never_reached_have_no_times(table):
    stuck = {"kind": "stuck_leaf", "pair": 1, "at_percent": 55}
    rows = table(simulated(SWEEP, faults=[stuck], controller__tolerance_mm=1))
    assert numbers(rows, "start_s") == pytest.approx([0, 1, None], abs=1e-5)
    assert 1 < numbers(rows, "delivered_mu")[1] < 2
    assert (rows[1]["limited_by"], rows[2]["delivered_mu"], rows[2]["left_1_mm"]) == (
        "hold",
        "",
        "35",
    )


def test_a_leaf_error_stands_in_its_row(table):
    rows = table(simulated(TWO_SEGMENTS, faults=[{"kind": "leaf_offset", "pair": 1, "mm": 0.7}]))
    assert numbers(rows, "max_leaf_error_mm") == pytest.approx([0.7, 0.7])


def test_a_name_is_no_formula(table):
    assert table(simulated(TWO_SEGMENTS))[0]["beam_name"] == "'=SUM(A1)"


def test_fractions_of_a_log_do_not_pass_for_mu(table):
    rows = table(replace(simulated(TWO_SEGMENTS), absolute_mu=False))
    assert (numbers(rows, "mu"), numbers(rows, "percent")) == ([None, None], [10, 20])


@pytest.mark.parametrize("log", ["multi_fg.trf", "t3_mlc_speed.bin"])
def test_the_rows_of_a_real_log_add_up_to_its_time_and_mu(table, log):
    plan = mlcsim.read_plan(data(f"logs/{log[:-4]}_plan.dcm"))
    delivery = mlcsim.match_log(mlcsim.read_log(data(f"logs/{log}")), plan)
    rows = table(delivery)
    assert sum(numbers(rows, "duration_s")) == pytest.approx(delivery.delivery_time_s, abs=1e-4)
    assert numbers(rows, "delivered_mu") == pytest.approx(numbers(rows, "mu"), abs=0.3)


def test_sequence_and_verify_write_the_table(cli, tmp_path):
    (tmp_path / "map.csv").write_text("1,3\n1,3")
    made = cli("sequence", "map.csv", "-m", "ideal", "--out", "p.json", "--control-points", "a.csv")
    checked = cli("verify", "p.json", "--control-points", "b.csv")
    assert (made.status, checked.status) == (0, 0)
    assert sorted(numbers(read("a.csv"), "mu")) == sorted(numbers(read("b.csv"), "mu")) == [1, 2]
    assert cli("sequence", "map.csv", "-m", "ideal", "--control-points", "map.csv").status == 2
    assert (tmp_path / "map.csv").read_text() == "1,3\n1,3"


def test_a_plan_in_place_of_a_report_is_named_as_the_mistake(tmp_path):
    with pytest.raises(mlcsim.InputError, match="takes a Report"):
        mlcsim.write_control_points(mlcsim.Plan((SWEEP,)), tmp_path / "points.csv")


def test_actual_positions_follow_the_planned_ones(table):
    offset = {"kind": "leaf_offset", "pair": 1, "bank": "right", "mm": 0.5}
    rows = table(simulated(TWO_SEGMENTS, SWEEP, faults=[offset]))
    names = list(rows[0])
    assert names.index("right_1_mm") < names.index("worst_leaf") < names.index("actual_left_1_mm")
    assert numbers(rows, "actual_left_1_mm") == pytest.approx([0, 20, 0, 5, 35], abs=1e-5)
    assert numbers(rows, "actual_right_1_mm") == pytest.approx([8.5, 24.5, 10.5, 15.5, 45.5])
    assert numbers(rows, "actual_gantry_deg") == [0, 0, 350, 350, 350]


def test_a_point_that_was_never_reached_has_no_actual_position(table):
    stuck = {"kind": "stuck_leaf", "pair": 1, "at_percent": 55}
    rows = table(simulated(SWEEP, faults=[stuck], controller__tolerance_mm=1))
    assert numbers(rows, "actual_right_1_mm") == pytest.approx([10, 15, None], abs=1e-5)


def test_the_worst_leaf_has_its_makers_name_too(table):
    machine = "truebeam-millennium120"
    plan = mlcsim.sequence(mlcsim.FluenceMap.from_array([[20, 40]] * 4), machine, "sliding-window")
    slow = {"kind": "slow_leaf", "pair": 28, "bank": "left", "speed_mm_s": 2}
    rows = table(mlcsim.simulate(plan, machine, [slow]))
    worst = max(rows, key=lambda row: float(row["max_leaf_error_mm"] or 0))
    assert worst["worst_leaf"] == "left leaf 28 (B28)"
