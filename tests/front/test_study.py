import csv
import json
import subprocess
import sys
import threading
import time

import pytest

import mlcsim
from mlcsim.study.grid import RunGrid
from mlcsim.study.schema import read_study

from support import SCENARIOS, beam

MANY = 'machines = "truebeam-millennium120"\nmethods = "kalinowski"\nrandom_maps.count = 150\n'


@pytest.fixture
def study(tmp_path):
    def run(text, **options):
        (tmp_path / "study.toml").write_text(text)
        result = mlcsim.run_study(tmp_path / "study.toml", tmp_path / "out", **options)
        with open(result.csv, newline="") as file:
            return result, list(csv.DictReader(file))

    # 90 mm of travel and 10 MU.
    mlcsim.write_plan(mlcsim.Plan((beam([0, 10], [0, 90], [10, 100]),)), tmp_path / "plan.json")
    return run


@pytest.fixture(scope="module")
def many_rows(tmp_path_factory):
    """The table of MANY, from a run that nothing disturbed."""
    folder = tmp_path_factory.mktemp("whole")
    (folder / "study.toml").write_text(MANY)
    with open(mlcsim.run_study(folder / "study.toml", folder, workers=1).csv, newline="") as file:
        return list(csv.DictReader(file))


def wait_for_lines(path, count):
    deadline = time.monotonic() + 120
    while not (path.exists() and path.read_bytes().count(b"\n") >= count):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_factors_are_crossed_and_ranked(study):
    result, rows = study("""
        plans = "plan.json"
        machines = "ideal"
        vary = { mlc.max_speed_mm_s = [30, 45], faults.duration_s = [0, 10], mlc.overtravel_mm = [100, 200] }
        fault_sets.pause = [{ kind = "interruption", duration_s = 1 }]
    """)
    times = {(r["mlc.max_speed_mm_s"], r["faults.duration_s"]): r["delivery_time_s"] for r in rows}
    assert len(rows) == 8
    assert times == {("30", "0"): "3", ("30", "10"): "13", ("45", "0"): "2", ("45", "10"): "12"}
    assert [row["factor"] for row in result.ranking][:2] == [
        "faults.duration_s",
        "mlc.max_speed_mm_s",
    ]
    assert result.ranking[0]["effects"]["delivery_time_s"] == pytest.approx(10)


def test_one_fixed_plan_or_a_new_one_for_each_machine(study):
    text = 'targets = [{values = [[5, 0, 0], [0, 0, 5]]}]\nmachines = ["ideal", "ideal-icc"]\n'
    assert [(r["passed"], r["tnmu"]) for r in study(text)[1]] == [("True", "5"), ("True", "10")]
    fixed = study(text + 'sequence_for = "ideal"')[1]
    assert [(r["passed"], r["tnmu"]) for r in fixed] == [("True", "5"), ("False", "5")]


def test_the_threshold_is_the_slowest_speed_that_passes(study):
    text = 'plans = "plan.json"\nmachines = "ideal"\ncriteria.max_delivery_time_s = 6\n'
    text += 'threshold = { key = "mlc.max_speed_mm_s", low = LOW, high = 40, resolution = 0.01 }'
    assert 15 - 1e-6 <= float(study(text.replace("LOW", "1"))[1][0]["threshold"]) <= 15.01
    assert "passes at both ends" in study(text.replace("LOW", "20"))[1][0]["remark"]


def test_a_rerun_repeats_only_what_changed(study, tmp_path):
    text = 'targets = ["a.csv", "b.csv"]\nmachines = ["ideal", "mine.toml"]\n'
    for name, content in {"a.csv": "1,2", "b.csv": "3,4", "mine.toml": 'extends = "ideal"'}.items():
        (tmp_path / name).write_text(content)
    assert [study(text)[0].reused for _ in range(2)] == [0, 4]
    (tmp_path / "b.csv").write_text("3,9")
    result, rows = study(text)
    assert (result.reused, rows[1]["tnmu"]) == (2, "9")
    (tmp_path / "mine.toml").write_text('extends = "ideal-icc"')
    assert study(text)[0].reused == 2


def test_one_failing_run_is_recorded_and_the_rest_go_on(study, cli):
    _, rows = study(
        'targets = [{values = [[1]]}]\nmachines = ["ideal-icc", "ideal"]\nmethods = "engel"'
    )
    assert "interleaf collision" in rows[0]["error"]
    assert rows[1]["passed"] == "True"
    assert cli("study", "study.toml").status == 1


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("vary.mlc.max_sped = [1]", "Did you mean 'mlc.max_speed_mm_s'"),
        ("vary.mlc.max_speed_mm_s = [5, -1]", "is -1"),
        ("vary.faults.mm = [1]", "no fault"),
        ('methods = "sweep"\noptions.time_s = 3', "none of the methods takes"),
        ('methods = "swep"', "Did you mean 'sweep'"),
    ],
)
def test_a_bad_study_is_refused_before_anything_runs(study, tmp_path, more, message):
    with pytest.raises(mlcsim.InputError, match=message):
        study('plans = "plan.json"\nmachines = "ideal"\n' + more)
    assert not (tmp_path / "out").exists()


def test_names_stay_text(study):
    maps = ", ".join(
        f'{{name = "{n}", values = [[{k + 1}]]}}'
        for k, n in enumerate(["=1+1", "<script>", "$a_$"])
    )
    result, rows = study(f'name = "<script>"\nmachines = "ideal"\ntargets = [{maps}]')
    assert [row["input"] for row in rows] == ["'=1+1", "<script>", "$a_$"]
    assert "<script>" not in result.html.read_text()


@pytest.mark.parametrize(
    "path", sorted(SCENARIOS.glob("studies/*.toml")), ids=lambda path: path.stem
)
def test_the_shipped_studies_load(path):
    grid = RunGrid(read_study(path), path.parent)
    assert len({cell.key for cell in grid}) == grid.size


def test_a_killed_study_resumes_with_nothing_lost_or_repeated(study, many_rows, tmp_path):
    (tmp_path / "study.toml").write_text(MANY)
    journal = tmp_path / "out/runs.jsonl"
    with subprocess.Popen(
        [sys.executable, "-m", "mlcsim", "study", "study.toml", "--out", "out"], cwd=tmp_path
    ) as running:
        wait_for_lines(journal, 5)
        running.kill()
    saved = journal.read_bytes().count(b"\n")
    with open(journal, "ab") as file:
        file.write(b'{"key": "cut sho')
    result, rows = study(MANY)
    keys = [json.loads(line)["key"] for line in journal.read_text().splitlines()]
    assert result.reused == saved < 150 == len(keys) == len(set(keys))
    assert rows == many_rows


def test_dask_gives_the_local_results_though_a_worker_is_killed(study, many_rows, tmp_path):
    distributed = pytest.importorskip("distributed")
    settings = {
        "n_workers": 0,
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**settings) as cluster:
        address = cluster.scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host=127.0.0.1"]
        command += ["--nthreads=1", "--no-nanny", "--no-dashboard"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        killed_at = []

        def kill_one():
            wait_for_lines(tmp_path / "out/runs.jsonl", 10)
            workers[0].kill()
            killed_at.append((tmp_path / "out/runs.jsonl").read_bytes().count(b"\n"))

        try:
            cluster.wait_for_workers(2, timeout=60)
            threading.Thread(target=kill_one).start()
            assert study(MANY, scheduler=address)[1] == many_rows
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert killed_at[0] < 150


def test_an_error_late_in_a_study_is_shown_with_its_factors(cli, tmp_path):
    text = (
        'machines = "ideal"\nmethods = "sweep"\nrandom_maps = {count = 40, rows = 1, columns = 1}\n'
    )
    text += 'plans = ["wide.json"]\n'
    (tmp_path / "s.toml").write_text(text + "vary.mlc.max_speed_mm_s = [30, 0.01]")
    mlcsim.write_plan(mlcsim.Plan((beam([0, 1], [0, 900], [9, 909]),)), tmp_path / "wide.json")
    ran = cli("study", "s.toml", "--workers", 1)
    assert ran.status == 1
    assert "error: plan 1, method as planned, mlc.max_speed_mm_s 0.01: " in ran.out


def test_typing_a_default_repeats_the_run_and_the_table_says_what_is_on_target(study):
    text = 'plans = "plan.json"\nmachines = "ideal"\nfault_sets.play = [{{ kind = "backlash", mm = 1{} }}]'
    assert study(text.format(""), workers=1)[1][0]["on_target"] == "True"
    result, (row,) = study(text.format(', bank = "right"'), workers=1)
    assert (result.reused, result.on_target, row["passed"]) == (0, 0, "False")
    assert float(row["mean_error_percent"]) < -3


def test_a_plan_is_moved_to_each_machine_and_one_that_cannot_take_it_gets_an_error(study, tmp_path):
    square = mlcsim.FluenceMap.from_array([[50]], 40)
    mlcsim.write_plan(mlcsim.sequence(square, "truebeam-millennium120"), tmp_path / "square.json")
    (tmp_path / "tiny.toml").write_text("[mlc]\nleaf_widths_mm = '2x5'")
    text = 'plans = "square.json"\nmachines = ["elekta-agility", "tiny.toml"]\n'
    assert study(text, workers=1)[1][1]["passed"] == "False"
    moved, refused = study(text + "transfer = true", workers=1)[1]
    assert (moved["passed"], moved["on_target"]) == ("True", "True")
    assert "cannot be moved" in refused["error"]
    (tmp_path / "one.toml").write_text(
        'plan = "square.json"\nmachine = "halcyon"\ntransfer = true\nexpect.on_target = true'
    )
    result = mlcsim.run_scenario(tmp_path / "one.toml")
    assert (result.unmet, result.plan.machine, result.replayed) == ((), "halcyon", False)
