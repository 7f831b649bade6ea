"""Dose-volume goals, the table of doses, and goals read from a file."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlcsim
from mlc_model.dose_limit import dose_at_volume_gy
from mlcsim import InputError
from mlcsim.reports.dose_wording import dose_lines
from verifier.metrics.bixel_fluence import bixel_mu

from support import beam


@given(st.lists(st.integers(0, 9), min_size=1, max_size=30), st.integers(0, 100))
def test_dx_is_the_highest_dose_that_so_many_voxels_get(doses, percent):
    reached = [
        gy for gy in doses if 100 * sum(each >= gy for each in doses) >= percent * len(doses)
    ]
    assert dose_at_volume_gy(np.array(doses, float), percent) == max(reached)


def ramp_report(goals, name="PTV"):
    """An open field gives 100 voxels 0.02, 0.04 and so on to 2 Gy."""
    matrix = np.arange(1, 101)[:, None] * 0.02 / 100
    case = mlcsim.DoseCase(matrix, {name: range(100), "empty": []}, [0], [0], [0], 20, [0])
    plan = mlcsim.Plan((beam([0, 100], [-10, -10], [10, 10], np.array([-10.0, 10])),))
    return mlcsim.verify(mlcsim.simulate(plan, "ideal"), case=case, goals=goals)


def test_every_structure_has_its_figures_with_or_without_goals():
    figures = {"d98_gy": 0.06, "d95_gy": 0.12, "d50_gy": 1.02, "d10_gy": 1.82, "d2_gy": 1.98}
    table = ramp_report(None).to_dict()["dose"]["structures"]
    assert table == {"PTV": pytest.approx({**figures, "mean_gy": 1.01})}


@pytest.mark.parametrize(
    ("key", "limit_gy", "passed", "words"),
    [
        ("d95_min_gy", 0.12, True, "D95 at least 0.12 Gy: 0.120 Gy, met"),
        (
            "d95_min_gy",
            0.15,
            True,
            "D95 at least 0.15 Gy: 0.120 Gy, missed by 0.03 Gy, within tolerance",
        ),
        ("d95_min_gy", 0.17, False, "D95 at least 0.17 Gy: 0.120 Gy, NOT met: missed by 0.05 Gy"),
        ("d10_max_gy", 1.82, True, "D10 at most 1.82 Gy: 1.820 Gy, met"),
        ("d10_max_gy", 1.7, False, "D10 at most 1.7 Gy: 1.820 Gy, NOT met: missed by 0.12 Gy"),
        ("d33_min_gy", 1.5, False, "D33 at least 1.5 Gy: 1.360 Gy, NOT met: missed by 0.14 Gy"),
        ("mean_gy", 1.1, True, "mean at most 1.1 Gy: 1.010 Gy, met"),
    ],
)
def test_a_goal_is_judged_for_any_plan(key, limit_gy, passed, words):
    report = ramp_report({"ptv": {"dose_gy": 2, key: limit_gy}})
    assert report.passed == passed
    heading, row, goal = dose_lines(report.dose)
    assert heading[1].split() == ["D98", "D95", "D50", "D10", "D2", "Mean"]
    assert row[1].split() == ["PTV", "0.060", "0.120", "1.020", "1.820", "1.980", "1.010"]
    assert goal == ("Goal", f"ptv {words}")


def test_the_page_has_the_table_and_keeps_a_name_as_text(tmp_path):
    name = "<b>PTV $1$</b>"
    mlcsim.write_report(ramp_report({name: {"d95_min_gy": 1}}, name), tmp_path / "dose.html")
    page = (tmp_path / "dose.html").read_text()
    assert "&lt;b&gt;PTV $1$&lt;/b&gt; D95 at least 1 Gy" in page
    assert ("<td>1.820</td>" in page, name in page) == (True, False)


def two_sectors():
    """Each of two voxels gets 0.01 Gy an MU from its own sector: -20 to 0, or 0 to 20 degrees."""
    return mlcsim.DoseCase(np.eye(2) / 100, {"a": [0, 1]}, [0, 1], [0, 0], [0, 0], 20, [350, 10])


def open_arc(mu, gantry_deg):
    field = beam(mu, [-10] * len(mu), [10] * len(mu), np.array([-10.0, 10]))
    return replace(field, gantry_deg=np.array(gantry_deg, float))


@pytest.mark.parametrize(
    ("gantry_deg", "mu"), [([-20, 20], [50, 60]), ([20, -20], [60, 50]), ([-20, -5], [110, 0])]
)
def test_mu_beyond_an_arcs_plan_count_in_its_last_sector(gantry_deg, mu):
    planned, actual = open_arc([0, 100], gantry_deg), open_arc([0, 110], gantry_deg)
    assert bixel_mu([actual], [planned], two_sectors(), None) == pytest.approx(mu)


def test_an_arc_that_turns_back_is_refused():
    arc = open_arc([0, 50, 100], [-20, 20, -10])
    with pytest.raises(InputError, match="beam 1 turns back"):
        bixel_mu([arc], [arc], two_sectors(), None)


def goals_from(tmp_path, text):
    (tmp_path / "goals.toml").write_bytes(text.encode())
    return mlcsim.read_goals(tmp_path / "goals.toml")


@pytest.mark.parametrize(
    "text",
    [
        '["PTV 70"]\ndose_gy = 2\nd95_min_gy = 1.9\n',
        '\ufeffformat_version = 1\r\n[goals."PTV 70"]\r\nd95_min_gy = 1.9\r\ndose_gy = 2.0\r\n',
        '[dose.goals]\n"PTV 70" = { dose_gy = 2, d95_min_gy = 1.9 }',
    ],
)
def test_goals_are_read_in_each_layout(tmp_path, text):
    ((name, goal),) = goals_from(tmp_path, text).items()
    assert (name, goal.dose_gy, goal.weight, goal.limits) == ("PTV 70", 2, 1, {"d95_min_gy": 1.9})


def test_a_structure_may_be_called_goals(tmp_path):
    assert list(goals_from(tmp_path, "[goals]\ndose_gy = 2")) == ["goals"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "there are no goals; add a table"),
        ("[a]", "'a': give a dose_gy, a weight or a limit"),
        ("max_mu = 900\n[a]\ndose_gy = 2", "'max_mu' stands outside"),
        ("[PTV.70]\ndose_gy = 2", r'write \["PTV.70"\]'),
        ("[a]\ndose_gy = 1,8", "decimal point"),
        ("[a]\nD95_min_gy = 2", "unknown key 'D95_min_gy'. .* lower case"),
        ("[a]\nd101_max_gy = 2", "from 0 to 100"),
        ("[a]\nd99.5_min_gy = 2", "whole percent"),
        ("[a]\nv20_max = 2", "as in d95_min_gy"),
        ("[a]\nd95_min_gy = -2", "d95_min_gy is -2"),
        ("[a]\nd95_min_gy = nan", "d95_min_gy is nan"),
        ("[a]\nd95_min_gy = true", "d95_min_gy is True"),
        ("format_version = 2\n[a]\ndose_gy = 2", "Upgrade mlcsim"),
    ],
)
def test_a_bad_file_of_goals_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"goals.toml: .*{message}"):
        goals_from(tmp_path, text)
