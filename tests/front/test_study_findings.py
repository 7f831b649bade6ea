"""A study's sentences, held to its table and to cases worked by hand."""

import csv
import html
import re
from concurrent.futures import Future
from statistics import mean

import pytest

import mlcsim
from mlcsim.study.schema import read_study
from mlcsim.workers.pool import timed_batch

from support import SCENARIOS, beam


class InThisProcess:
    """A pool that spares each small study a new process, which must load the kernels."""

    slots = 1

    def __init__(self, work, _):
        self.work = work

    def submit(self, items):
        future = Future()
        future.set_result(timed_batch(self.work, items))
        return future

    def close(self):
        pass


@pytest.fixture(autouse=True)
def no_workers(monkeypatch):
    monkeypatch.setattr("mlcsim.study.runner.LocalPool", InThisProcess)


def run(path, **options):
    result = mlcsim.run_study(path, path.parent / "out", **options)
    with open(result.csv, newline="", encoding="utf-8") as file:
        return result, list(csv.DictReader(file))


# The shipped studies


def mean_change(rows, factor, before, after, column):
    """Pair rows by hand: those of each level stand in the same order."""
    first, second = ([float(r[column]) for r in rows if r[factor] == x] for x in (before, after))
    pairs = zip(first, second, strict=True)
    return mean(b - a if column.endswith("percent") else 100 * (b / a - 1) for a, b in pairs)


def figure_in(sentence, pattern):
    return pytest.approx(float(re.search(pattern.replace("#", r"([\d.]+)"), sentence)[1]), rel=0.05)


def slower_behind_a_gate(sentence, rows):
    assert sentence.startswith("A gate duty cycle of 30% in place of 100 makes")
    change = mean_change(rows, "faults.open_percent", "100", "30", "delivery_time_s")
    assert change == figure_in(sentence, "delivery #% slower")


def slower_with_a_weak_motor(sentence, rows):
    assert sentence.startswith("A slow-leaf speed of 2 mm/s in place of 25 makes")
    change = mean_change(rows, "faults.speed_mm_s", "25", "2", "delivery_time_s")
    assert change == figure_in(sentence, "delivery #% slower")


def dearer_with_icc(sentence, rows):
    assert sentence.startswith("The machine ideal-icc in place of ideal")
    for column, words in (("tnmu", "#% more MU"), ("ns", "#% more segments")):
        change = mean_change(rows, "machine", "ideal", "ideal-icc", column)
        assert change == figure_in(sentence, words)


def closer_with_faster_leaves(sentence, rows):
    speed = re.match(r"A leaf speed of (\d+) mm/s in place of 30 ", sentence)[1]
    change = mean_change(rows, "mlc.max_speed_mm_s", "30", speed, "planar_rms_percent")
    assert -change == figure_in(sentence, "lowers the planar RMS error by # point")


def range_of_the_machines(sentence, rows):
    on_target = sum(row["on_target"] == "True" for row in rows)
    if on_target == len(rows):
        assert sentence.startswith(f"All {len(rows)} machines pass and are on target")
    else:
        assert re.match(
            rf"Of the {len(rows)} machines, .* {on_target} (is|are) on target", sentence
        )
    ranged = sorted(rows, key=lambda row: float(row["delivery_time_s"]))
    for row, words in ((ranged[0], r"takes # s \({}\)"), (ranged[-1], r" to # s \({}\)")):
        assert float(row["delivery_time_s"]) == figure_in(sentence, words.format(row["machine"]))
    assert min(float(row["tnmu"]) for row in rows) == figure_in(sentence, "needs (?:about )?# MU")


def slowest_that_passes(sentence, rows):
    assert float(rows[0]["threshold"]) == figure_in(
        sentence, "passes down to a leaf speed of # mm/s"
    )
    assert "the limit is 20 s" in sentence


ANSWERS = {
    "cost-of-gating": slower_behind_a_gate,
    "cost-of-gating-dynamic": slower_behind_a_gate,
    "cost-of-icc": dearer_with_icc,
    "degrading-motor": slower_with_a_weak_motor,
    "every-machine": range_of_the_machines,
    "leaf-speed": closer_with_faster_leaves,
    "on-target": range_of_the_machines,
    "slowest-leaves": slowest_that_passes,
    "transfer": range_of_the_machines,
}


@pytest.mark.parametrize("path", sorted(SCENARIOS.glob("studies/*.toml")), ids=lambda p: p.stem)
def test_a_shipped_study_answers_its_question_as_its_table_does(path, tmp_path, no_charts):
    # To save time, the studies get a strip of their map, a few random maps and shorter searches.
    rows = mlcsim.read_fluence(SCENARIOS / "horseshoe.csv", bixel_mm=5).values[9:12]
    (tmp_path / "horseshoe.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    text = path.read_text().replace("../horseshoe", "horseshoe").replace("count = 100", "count = 4")
    if path.stem == "leaf-speed":
        text = text.replace("[2, 3, 4, 5]", "[2, 4]\noptions.effort = [0.1]")
    (tmp_path / "study.toml").write_text(text)
    result, rows = run(tmp_path / "study.toml")
    assert read_study(path).description.endswith("?")
    ANSWERS[path.stem](result.findings[0], rows)
    assert f'class="answer">{result.findings[0]}<' in html.unescape(result.html.read_text("utf-8"))


@pytest.fixture
def no_charts(monkeypatch):
    monkeypatch.setattr("mlcsim.reports.study_charts.factor_charts", lambda *_: None)


# Plans whose times can be worked out by hand


@pytest.fixture
def study(tmp_path):
    """Two arcs of 36 degrees, which take 6 s, with 150 and 120 mm of leaf travel."""
    (tmp_path / "plans").mkdir()
    for name, mm in (("far", 150), ("near", 120)):
        arc = beam([0, 10], [0, mm], [10, mm + 10], gantry_deg=[0, 36], dose_rate_mu_min=200)
        plan = mlcsim.Plan((arc,), machine="ideal", label=name.title(), uid=f"1.2.{mm}")
        mlcsim.write_plan(plan, tmp_path / "plans" / f"DOE_JANE_{name}.json")

    def run_text(text, **options):
        (tmp_path / "study.toml").write_text(f'plans = "plans"\n{text}')
        return run(tmp_path / "study.toml", **options)

    return run_text


def test_each_plan_is_compared_with_its_own_baseline(study):
    result, _ = study("overrides.mlc.max_speed_mm_s = 25\nvary.mlc.max_speed_mm_s = [15, 25, 35]")
    assert result.findings == [
        "A leaf speed of 15 mm/s in place of 25 makes these 2 plans 50% slower on average "
        "(33 to 67%); from 25 to 35 mm/s it makes no difference, since the gantry sets the pace."
    ]
    assert [row["factor"] for row in result.ranking] == ["mlc.max_speed_mm_s"]
    page = result.html.read_text("utf-8")
    assert re.findall(r'<img [^>]*alt="(.*?)"', page) == ["The delivery time by leaf speed"]


@pytest.mark.parametrize(
    ("text", "why"),
    [
        (
            "vary.beam.max_dose_rate_mu_min = [600, 1400]",
            "the plan's own dose rate of 200 MU/min caps it",
        ),
        ("vary.beam.max_dose_rate_mu_min = [150, 600]", "the gantry sets the pace"),
        ("vary.levels = [5, 10]", "plans are replayed as they are"),
        ("vary.mlc.overtravel_mm = [200, 300]", "no run is held back by that limit"),
    ],
)
def test_a_value_with_no_effect_is_said_to_have_none_and_why(study, text, why):
    result, _ = study(text)
    assert result.findings[0].endswith(f"makes no difference, since {why}.")
    assert "<img" not in result.html.read_text("utf-8")


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("vary.beam.max_dose_rate_mu_min = [300, 600]", "another limit caps these beams"),
        (
            "overrides.energy.10FFF.transmission = 0.01\nvary.mlc.transmission = [0.01, 0.03]",
            "the profile has energy.10FFF.transmission in its place",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:mlc.transmission does not apply")
def test_a_value_that_does_not_reach_the_beam_s_energy_is_said_not_to(tmp_path, text, why):
    (tmp_path / "map.csv").write_text("20,40\n40,20\n")
    (tmp_path / "study.toml").write_text(
        'targets = "map.csv"\nmachines = "truebeam-hd120"\nmethods = "sliding-window"\n'
        f'energy = "10FFF"\n{text}'
    )
    result, _ = run(tmp_path / "study.toml")
    assert f"makes no difference, since {why}" in result.findings[0]


def test_what_was_assumed_in_reading_a_plan_is_noted(study, tmp_path):
    plan = mlcsim.sequence(mlcsim.FluenceMap.from_array([[20, 40]], 10), "truebeam-hd120")
    for name in ("a", "b"):
        mlcsim.write_plan(plan, tmp_path / "plans" / f"{name}.mlc")
    result, _ = study("")
    assert any("and 1 more: beam 1: an .mlc file holds no MU" in note for note in result.notes)


def test_the_remedy_for_a_leaking_sweep_names_the_key_of_its_beam():
    weak = mlcsim.FluenceMap.from_array([[2, 4]], 10)
    for energy, key in (("6X", "max_dose_rate"), ("10FFF", "max_fff_dose_rate")):
        plan = mlcsim.sequence(weak, "truebeam-hd120", "sliding-window", energy=energy)
        assert any(f"a lower beam.{key}_mu_min" in note for note in plan.notes)


def test_another_head_matters_only_against_a_source(study, no_charts):
    text = "vary.mlc.dosimetric_gap_mm = [0, 1]\n"
    assert "compared with itself" in study(text)[0].findings[0]
    # The window of 10 mm becomes one of 11 mm.
    sentence = study(text + 'source = "ideal"')[0].findings[0]
    assert figure_in(sentence, "raises the mean fluence by # points") == 10


def test_a_folder_of_plans_gives_their_complexity_and_no_file_s_name(study, tmp_path):
    (tmp_path / "plans/DOE_JANE_broken.dcm").write_bytes(b"")
    (tmp_path / "plans/readme.txt").write_text("Exported on Monday")
    with pytest.warns(UserWarning, match="DOE_JANE_broken.dcm is left out"):
        result, rows = study("")
    assert result.findings[0].startswith("Both plans pass and are on target; delivery takes 6 s")
    assert result.notes == ["1 file was left out: the file is empty"]
    columns = ("input", "plan_uid", "machine", "limited_by", "leaf_travel_mm", "mean_gap_mm")
    assert [[row[column] for column in columns] for row in rows] == [
        ["Far", "1.2.150", "ideal", "gantry_speed", "150", "10"],
        ["Near", "1.2.120", "ideal", "gantry_speed", "120", "10"],
    ]
    assert list(rows[0]).index("limited_by") == list(rows[0]).index("error") + 1
    assert "Complexity of the plans" in result.html.read_text("utf-8")
    assert "DOE" not in result.html.read_text("utf-8") + result.csv.read_text("utf-8")


def test_criteria_go_before_the_file_s_and_the_report_may_stand_elsewhere(study, tmp_path):
    text = "criteria = { max_delivery_time_s = 1, max_holds = 0 }"
    result, _ = study(text, criteria={"max_delivery_time_s": 7}, report=tmp_path / "mine.html")
    assert (result.passed, result.html.is_file(), result.html.name) == (2, True, "mine.html")
    assert study(text)[0].passed == 0


def test_an_energy_has_its_own_dose_rate(tmp_path, no_charts):
    (tmp_path / "two.toml").write_text(
        'extends = "ideal"\nbeam.max_dose_rate_mu_min = 600\nenergy.10FFF.max_dose_rate_mu_min = 2400'
    )
    (tmp_path / "study.toml").write_text(
        'machines = "two.toml"\ntargets = [{values = [[40]]}]\nvary.energy = ["6X", "10FFF"]'
    )
    result, _ = run(tmp_path / "study.toml")
    assert result.findings == ["The energy 10FFF in place of 6X makes delivery 75% quicker."]


def test_a_changed_breathing_file_runs_the_study_again(study, tmp_path):
    text = 'fault_sets.gated = [{ kind = "gating", file = "breath.csv" }]'
    times = []
    for shut_s in (1, 3):
        (tmp_path / "breath.csv").write_text(f"0,1\n2,0\n{2 + shut_s},1\n9,1\n")
        result, rows = study(text)
        times.append(float(rows[0]["delivery_time_s"]))
    assert (result.reused, times[1] > times[0]) == (0, True)
