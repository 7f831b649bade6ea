"""The report as a file, and in a notebook: what holds without a browser."""

import base64
import html
import io
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import mlcsim
from mlcsim.reports import verification
from mlcsim.reports.map_views import Panel, View
from mlcsim.reports.moments import dose_rate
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
    assert re.match(r"Corner - mlcsim Machine ideal Written [-\d]{10} PASS, on target", text)
    for figure in ("TNMU 9 MU", "Mean error (%) 0.00", "MCS 1.000", "critical path 9.00"):
        assert figure in text


def test_a_still_map_has_y_upwards_and_x_to_the_right():
    picture = View("", "", np.array([0.0, 1, 3]), np.array([0.0, 1, 2]), 1, ())
    url = picture.still_url(Panel("", "", np.array([[1.0, 0], [0, 0]]), "fluence", 0, 1))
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
    panels = Panel("", "reference", values, "", 0, 1), Panel("", "gamma", gamma, "", 0, 2)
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
