"""The report as a file, and in a notebook: what holds without a browser."""

import base64
import html
import io
import json
import re
from dataclasses import replace
from datetime import date, datetime
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

import mlcsim
from mlcsim.planning.tradeoff_curve import where_on_target
from mlcsim.reports import verification
from mlcsim.reports.comparison import write_comparison
from mlcsim.reports.filing import filing
from mlcsim.reports.map_views import MapPicture, View
from mlcsim.reports.moments import arc_direction, dose_rate
from mlcsim.reports.verification import report_html

from support import beam, deliver, ideal, replay

HOSTILE = "</script><script>alert(1)</script><!--\u2028\"'&"
CORNER = mlcsim.FluenceMap.from_array([[9, 0, 0], [0, 0, 0]], name=HOSTILE)


def beam_data(page):
    return [json.loads(text) for text in re.findall(r'class="beam-data">(.*?)</script>', page)]


def visible_text(page):
    return " ".join(
        re.sub(r"<(script|style|template).*?</\1>|<[^>]*>", " ", page, flags=re.S).split()
    )


def test_the_verdict_and_the_figures_need_no_script():
    text = visible_text(report_html(deliver(CORNER), "Corner"))
    assert re.match(
        r"Corner - mlcsim Machine ideal Energy not stated Written [-\d]{10} PASS, on target", text
    )
    for figure in ("TNMU 9 MU", "Mean error (%) 0.00", "MCS 1.000", "critical path 9.00"):
        assert figure in text


def test_a_still_map_has_y_upwards_and_x_to_the_right():
    picture = View("", "", np.array([0.0, 1, 3]), np.array([0.0, 1, 2]), 1, ())
    url = picture.still_url(MapPicture("", "", np.array([[1.0, 0], [0, 0]]), "fluence", 0, 1))
    corner = np.array(Image.open(io.BytesIO(base64.b64decode(url.split(",")[1])))) > 0
    assert corner.shape == (80, 120)
    assert corner[40:, :40].all()
    assert corner.sum() == 40 * 40


def test_the_page_names_no_other_file():
    page = report_html(deliver(CORNER))
    markup = re.sub(r"<script.*?</script>", "", page, flags=re.S)
    sources = re.findall(r'\b(?:src|href)="([^"]*)', markup) + re.findall(r"url\((.*)", markup)
    assert sources
    assert all(source.startswith(("data:", "#")) for source in sources)


def test_users_text_stays_text_in_the_markup_and_in_the_data():
    report = deliver(CORNER)
    violation = mlcsim.Violation("gap", 1, 0, 1, 0.0, 0.0, HOSTILE)
    report = replace(report, beams=(replace(report.beams[0], violations=(violation,)),))
    page = report_html(replace(report, notes=(HOSTILE,)), HOSTILE, unmet=[HOSTILE])
    assert "<script>" not in page
    assert "<!--" not in page
    assert beam_data(page)[0]["motion"]["marks"][0][1].endswith(HOSTILE)


def test_a_violation_is_marked_at_its_control_point_layer_and_pair():
    wide = mlcsim.Layer([-20, 0, 20], [[-9, -9]] * 3, [[9, 9]] * 3)
    far = mlcsim.Layer([-20, 0, 20], [[-9, -9], [-9, -9], [-9, -90]], [[9, 9]] * 3)
    machine = ideal(beam__max_dose_rate_mu_min=600, mlc__max_speed_mm_s=100)
    delivery = mlcsim.simulate(mlcsim.Plan((mlcsim.Beam([0, 10, 30], (wide, far)),)), machine)
    strict = ideal(mlc__max_retraction_mm=50)
    page = report_html(mlcsim.verify(replace(delivery, machine=strict)))
    marks = [mark for mark in beam_data(page)[0]["motion"]["marks"] if "(travel)" in mark[1]]
    # Layer 1 has columns 0 to 3, so the left leaf of layer 2's second pair is column 5.
    assert [mark[2:] for mark in marks] == [[3.0, 3.0, 5]]


def test_the_dose_rate_keeps_the_edges_of_segments_when_it_is_smoothed():
    machine = ideal(beam__max_dose_rate_mu_min=600, mlc__max_speed_mm_s=10)
    delivery = (
        replay(beam([0, 10, 10, 30], [0, 0, 20, 20], [8, 8, 24, 24]), machine).beams[0].delivery
    )
    rates, edges_s = dose_rate(delivery, window_s=0.5)
    is_on = (edges_s[1:] < 1 + 1e-9) | (edges_s[:-1] > 3 - 1e-9)
    assert rates == pytest.approx(600 * is_on)


def test_a_delivery_too_long_for_the_file_is_thinned_and_keeps_its_figures(monkeypatch):
    plan = mlcsim.Plan((beam([0, 300], [[0] * 10, [40] * 10], [[9] * 10, [49] * 10]),))
    report = mlcsim.verify(mlcsim.simulate(plan, "ideal", [{"kind": "noise", "mm": 0.2}]))
    whole = beam_data(report_html(report))[0]["motion"]
    monkeypatch.setattr(verification, "MOTION_BYTES", 15_000)
    thinned = beam_data(report_html(report))[0]["motion"]
    assert whole["time"]["shape"][1] == whole["recordedSamples"] > 2 * thinned["time"]["shape"][1]
    assert len(json.dumps(thinned)) < 18_000
    assert (thinned["marks"], thinned["largestErrors"]) == (whole["marks"], whole["largestErrors"])


def test_coarser_maps_keep_their_integral_and_their_failing_pixels():
    values = np.arange(15.0).reshape(3, 5)
    gamma = np.where(values == 7, 1.5, np.where(values < 2, np.nan, 0.1))
    panels = MapPicture("", "reference", values, "", 0, 1), MapPicture("", "gamma", gamma, "", 0, 2)
    x, y = np.array([0.0, 1, 3, 4, 5, 9]), np.array([0.0, 2, 3, 4])
    coarse = View("", "", x, y, 14, panels).halved()
    integral = np.diff(coarse.y_edges_mm) @ coarse.panels[0].values @ np.diff(coarse.x_edges_mm)
    assert integral == pytest.approx(np.diff(y) @ values @ np.diff(x))
    assert coarse.panels[1].values.tolist() == [[0.1, 1.5, 0.1], [0.1, 0.1, 0.1]]


def test_a_simulation_of_other_beams_is_refused(tmp_path):
    report = deliver(CORNER)
    with pytest.raises(mlcsim.InputError, match="1 beams and the simulation 2"):
        mlcsim.write_report(
            report, tmp_path / "a.html", simulated=replace(report, beams=report.beams * 2)
        )
    assert list(tmp_path.iterdir()) == []


def test_a_map_and_a_plan_show_themselves_in_a_notebook():
    for value, words in (
        (CORNER, "2 rows by 3 columns, up to 9 MU"),
        (mlcsim.sequence(CORNER, "ideal"), "for ideal: 1 beam, 9 MU"),
    ):
        shown = value._repr_html_()
        assert words in shown
        assert '<img src="data:image/png' in shown
        assert "<script" not in shown
        assert HOSTILE in html.unescape(shown)


def test_a_report_shows_its_whole_page_in_a_notebook():
    report = deliver(CORNER)
    shown = report._repr_html_()
    assert html.unescape(re.search(r'srcdoc="([^"]*)"', shown)[1]) == report_html(report)
    assert "PASS, on target" in shown[: shown.index("<iframe")]


def test_a_violation_that_the_beam_never_reached_is_marked_at_its_end():
    crossing = beam([0, 10, 20], [0, 0, 40], [10, 10, 20])
    report = replay(crossing, ideal(beam__max_dose_rate_mu_min=600))
    end_s = report.beams[0].delivery.time_s[-1]
    marks = beam_data(report_html(report))[0]["motion"]["marks"]
    (mark,) = [each for each in marks if "(crossed_leaves)" in each[1]]
    assert mark[1].endswith("The beam ended here, before control point 2")
    assert mark[2] == pytest.approx(end_s, abs=1e-5)


def test_a_further_table_stands_before_the_beams_with_its_numbers_to_the_right():
    table = "Old & new", ["Beam", "Time", "Remark"], [["1", "2.5 s", HOSTILE], ["2", "-", "none"]]
    page = report_html(deliver(CORNER), tables=[table])
    text = html.unescape(visible_text(page))
    assert (
        text.index("TNMU") < text.index("Old & new Beam Time Remark 1 2.5 s") < text.index("Beam 1")
    )
    assert '<td class="">-</td><td class="text wraps">none</td>' in page
    assert "<script>" not in page
    with pytest.raises(mlcsim.InputError, match="'Short' needs 2 cells"):
        report_html(deliver(CORNER), tables=[("Short", ["a", "b"], [["1"]])])


# What each kind of page says first, and what it is filed under

STEP = mlcsim.FluenceMap.from_array([[10, 20, 10], [10, 20, 10]], bixel_mm=20)


def first_screen(report):
    return visible_text(report_html(report)).partition("Beam 1")[0]


def test_a_page_is_filed_under_its_plan_machine_energy_and_date():
    flat = beam([0, 9], [0, 0], [9, 9], energy_mv=6)
    beams = (flat, replace(flat, number=2, energy_mv=10, fluence_mode="FFF"))
    plan = mlcsim.Plan(beams, label='Boost"</style>', uid="1.2.840.7")
    page = report_html(mlcsim.verify(mlcsim.simulate(plan, "ideal")))
    facts = f"Plan UID 1.2.840.7 Machine ideal Energy 6 MV, 10 MV FFF Written {date.today().year}"
    assert facts in visible_text(page)
    assert page.count("</style>") == 1
    on_each_sheet = re.search(r'@top-left { content: "(.*?)";', page)[1]
    unescaped = re.sub(r"\\(.{6})", lambda code: chr(int(code[1], 16)), on_each_sheet)
    assert unescaped.startswith('Plan: Boost"</style>   |   Plan UID: 1.2.840.7')


def test_a_moved_plan_is_filed_under_its_original():
    page = report_html(deliver(STEP), original=mlcsim.Plan((), label="Boost", uid="1.2.3"))
    assert "Original plan Boost Original plan UID 1.2.3 Machine ideal" in visible_text(page)


def test_logs_of_several_days_are_filed_under_their_range():
    moments = [datetime(2024, 3, 9, 8, 5), None, datetime(2024, 3, 1, 17, 0)]
    assert filing(recorded=moments) == [("Recorded", "2024-03-01 to 2024-03-09")]
    assert filing(recorded=moments[:2]) == [("Recorded", "2024-03-09 08:05")]


def test_a_clean_pass_has_two_answers_one_gamma_and_no_cause():
    text = first_screen(deliver(STEP))
    assert "Can the machine deliver it? Yes" in text
    assert "Is the fluence within tolerance? Yes" in text
    assert (text.lower().count("gamma"), "cause" in text) == (1, False)


def test_a_mean_that_is_off_is_split_by_cause():
    text = first_screen(deliver(STEP, ideal(mlc__transmission=0.2), "sweep"))
    assert "Is the fluence within tolerance? No" in text
    assert re.search(r"The mean error by cause: \w*\s?(transmission|leakage) \+\d", text)


def test_the_page_opens_on_a_beam_that_fails_before_one_that_is_further_off():
    beams = [beam([0, mu], [0, 0], [9, 9], number=k) for k, mu in enumerate((5, 90, 5), 1)]
    delivery = mlcsim.simulate(mlcsim.Plan(beams), "ideal")
    targets = [mlcsim.plan_fluence(each) for each in beams]
    targets[2] = targets[2].with_values(1.005 * targets[2].values)
    for criteria, worst in (({}, "beam3"), ({"max_delivery_time_s": 5}, "beam2")):
        page = report_html(mlcsim.verify(delivery, targets, criteria))
        assert re.findall(r'worst" id="(\w+)"', page) == [worst]


@pytest.mark.parametrize(
    ("angles", "words"),
    [([350, 360, 380], "CW"), ([20, 0, -10], "CCW"), ([20, 0, 20], "CCW and CW")],
)
def test_an_arc_says_which_way_it_turns(angles, words):
    assert arc_direction(beam([0, 5, 9], [0] * 3, [9] * 3, gantry_deg=angles)) == words


def test_the_heading_of_an_arc_has_its_angles():
    arc = beam([0, 9], [0, 0], [9, 9], gantry_deg=[10, -10])
    page = report_html(mlcsim.verify(mlcsim.simulate(mlcsim.Plan((arc,)), "ideal")))
    assert "gantry 10° to 350° CCW" in visible_text(page)


def test_a_comparison_names_the_quickest_method_that_is_on_target(tmp_path):
    def answer(machine, *methods):
        results = mlcsim.compare(STEP, machine, methods=methods)
        write_comparison(results, tmp_path / "a.html", "Step")
        return results, visible_text((tmp_path / "a.html").read_text("utf-8"))

    results, text = answer("ideal-icc", "engel", "sweep", "kalinowski")
    quickest = min(results[1:], key=lambda result: result.report.delivery_time_s)
    assert f"2 of 2 methods pass on target. Of those, {quickest.method} (" in text
    assert "engel was skipped" in text
    assert "No method passes on target" in answer(ideal(mlc__transmission=0.2), "sweep")[1]


@pytest.mark.parametrize(
    ("method", "on_target", "words"),
    [
        ("craft-balvert", [0, 1, 1], "on target from 2 s on"),
        ("craft-balvert", [1, 0, 1], "on target at 1, 3 s"),
        ("craft-balvert", [0, 0], "no point is on target; try --method direct-dynamic"),
        ("direct-dynamic", [0, 0], "no point is on target; allow more time"),
    ],
)
def test_a_tradeoff_says_where_it_is_on_target(method, on_target, words):
    beams = [SimpleNamespace(method=method)]
    points = [
        SimpleNamespace(time_s=time_s, report=SimpleNamespace(on_target=yes, beams=beams))
        for time_s, yes in enumerate(on_target, 1)
    ]
    assert where_on_target(points).startswith(words)
