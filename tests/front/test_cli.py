import json
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from mlcsim.cli import app
from mlcsim.cli.terminal import print_table

from support import SCENARIOS

SCENARIO = 'machine = "ideal"\ntarget.values = [[1, 2], [3, 4]]\n'


@pytest.fixture
def small(tmp_path):
    (tmp_path / "map.csv").write_text("3,6,4\n2,1,5\n")
    return "map.csv"


def test_sequence_then_verify_give_the_same_json(cli, small):
    made = cli("sequence", small, "--machine", "ideal", "--out", "plan.json", "--json")
    replayed = cli("verify", "plan.json", "--target", small, "--json")
    assert made.status == replayed.status == 0
    assert (made.json["passed"], made.json["tnmu"], made.json["violations"]) == (True, 6, [])
    for key in ("ns", "tgi", "delivery_time_s", "max_abs_error_mu", "ssdif", "beams"):
        assert made.json[key] == replayed.json[key]


def test_set_changes_the_machine(cli, small):
    def seconds(*flags):
        return cli("sequence", small, "-m", "ideal", "--json", *flags).json["delivery_time_s"]

    assert seconds("--set", "beam.max_dose_rate_mu_min=300") == pytest.approx(seconds() + 0.6)


def test_a_plan_that_breaks_a_rule_exits_1(cli, tmp_path):
    (tmp_path / "corners.csv").write_text("5,0,0\n0,0,5\n")
    cli("sequence", "corners.csv", "--machine", "ideal", "--out", "plan.json")
    ran = cli("verify", "plan.json", "--machine", "ideal-icc", "--json")
    assert ran.status == 1
    expected = {"rule": "icc", "beam": 1, "control_point": 0, "leaf": 1, "value": 10, "limit": 0}
    assert expected.items() <= ran.json["violations"][0].items()


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("1,2\n3,-4\n", "row 2, column 2"),
        ("1,NaN\n3,4\n", "row 1, column 2"),
        ("1,2,3\n4,5\n6,7,8\n", "row 2, column 3"),
        ("", "row 1, column 1"),
    ],
)
def test_a_bad_map_exits_2_with_one_message(cli, tmp_path, text, place):
    (tmp_path / "bad.csv").write_text(text)
    ran = cli("sequence", "bad.csv", "--machine", "ideal", "--json", "--out", "plan.json")
    assert (ran.status, ran.out, ran.err.count("\n")) == (2, "", 1)
    assert "bad.csv" in ran.err
    assert place in ran.err
    assert not (tmp_path / "plan.json").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--method", "swep"], "Did you mean 'sweep'"),
        (["--set", "mlc.speed=3"], "unknown key 'mlc.speed'"),
        (["--set", "fast"], "KEY=VALUE"),
        (["--levels", "0"], "levels is 0"),
        (["--bixel-mm", "nan"], "bixel_mm is nan"),
        (["--out", "plan.txt"], ".json, .dcm"),
        (["--report", "map.csv"], "already uses that file"),
        (["--out", "map.csv/plan.json"], "cannot be written"),
    ],
)
def test_bad_flags_exit_2(cli, small, flags, words):
    ran = cli("sequence", small, "--machine", "ideal", *flags)
    assert ran.status == 2
    assert words in ran.err


def test_the_shipped_scenarios_meet_their_expectations(cli):
    ran = cli("run", SCENARIOS, "--no-html", "--json")
    assert [each["unmet"] for each in ran.json["scenarios"] if each["unmet"]] == []
    assert ran.status == 0


def test_demo_leaves_a_self_contained_report_and_keeps_edits(cli, tmp_path):
    assert cli("demo").status == 0
    page = (tmp_path / "mlcsim-demo/quickstart.html").read_text()
    assert page.index("PASS") < page.index("<img")
    assert page.count("<img") == page.count('src="data:image/png') >= 3
    (tmp_path / "mlcsim-demo/quickstart.toml").write_text(SCENARIO + "expect.tnmu = 99")
    assert cli("demo").status == 1


def test_one_bad_scenario_does_not_stop_the_rest(cli, tmp_path):
    for name, more in {
        "a": "metod = 1",
        "b": "expect.tnmu.max = 3",
        "c": "expect.tnmu = 4",
    }.items():
        (tmp_path / f"{name}.toml").write_text(SCENARIO + more)
    ran = cli("run", "*.toml", "--no-html", "--junit", "junit.xml", "--out", "out")
    cases = ElementTree.parse(tmp_path / "junit.xml").findall(".//testcase")
    assert ran.status == 2
    assert "Did you mean 'method'" in cases[0].find("error").get("message")
    assert cases[1].find("failure").get("message") == "expected tnmu at most 3, got 4"
    assert len(cases[2]) == 0
    assert json.loads((tmp_path / "out/c.result.json").read_text())["expectations_met"]


def test_a_scenario_name_stays_text(cli, tmp_path):
    (tmp_path / "a.toml").write_text('name = "<script>$x_$\\u0001"\n' + SCENARIO)
    assert cli("run", "a.toml", "--junit", "junit.xml", "--out", ".").status == 0
    assert "<script>" not in (tmp_path / "a.html").read_text()
    assert (
        ElementTree.parse(tmp_path / "junit.xml").find(".//testcase").get("name")[:8] == "<script>"
    )


def test_a_scenario_from_windows_finds_its_map(cli, tmp_path):
    (tmp_path / "maps").mkdir()
    (tmp_path / "maps/new.csv").write_text("1,2")
    text = 'machine = "ideal"\r\n[target]\r\nfile = "maps\\new.csv"\r\n'
    (tmp_path / "a.toml").write_bytes(text.encode("utf-16"))
    assert cli("run", "a.toml", "--no-html").status == 0


def test_help_imports_nothing_heavy():
    code = "import sys, mlcsim.cli; print({'numpy', 'pydantic', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_replayed_plan_is_never_written_over(cli, small, tmp_path):
    cli("sequence", small, "-m", "ideal", "--out", "a.plan.json")
    before = (tmp_path / "a.plan.json").read_bytes()
    (tmp_path / "a.toml").write_text('plan = "a.plan.json"')
    assert cli("run", "a.toml", "--no-html", "--out", ".").status == 0
    assert (tmp_path / "a.plan.json").read_bytes() == before


def test_the_terminal_shows_one_gamma_and_the_json_the_others(cli):
    words = (
        "sequence",
        SCENARIOS / "horseshoe.csv",
        "--bixel-mm",
        "5",
        "--levels",
        "4",
        "-m",
        "ideal",
    )
    bare = json.loads(cli(*words, "--json").out)["beams"][0]["target_gamma_pass_percent"]
    assert bare < 100
    (gamma_line,) = [line for line in cli(*words).out.splitlines()[1:] if "gamma" in line.lower()]
    assert "Planar gamma" in gamma_line


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        (("run", SCENARIOS / "studies/leaf-speed.toml"), "run it with 'mlcsim study'"),
        (("study", SCENARIOS / "quickstart.toml"), "run it with 'mlcsim run'"),
        (("machines", "truebeam"), "'truebeam-hd120' or 'truebeam-millennium120'?"),
    ],
)
def test_a_mix_up_gets_the_remedy(cli, words, hint):
    ran = cli(*words)
    assert ran.status == 2
    assert hint in ran.err


@pytest.mark.parametrize("name", [command.callback.__name__ for command in app.registered_commands])
def test_every_command_has_help(cli, name):
    ran = cli(name, "--help")
    assert (ran.status, ran.out.split()[:3]) == (0, ["Usage:", "mlcsim", name])


def test_the_first_line_says_whether_the_fluence_is_on_target(cli, tmp_path):
    (tmp_path / "map.csv").write_text("30,60,10,40\n60,10,50,20\n")
    assert cli("sequence", "map.csv", "-m", "ideal").out.startswith("PASS, on target")
    words = "sequence", "map.csv", "-m", "truebeam-millennium120", "--method", "sweep"
    hot, strict = cli(*words), cli(*words, "--strict")
    first = hot.out.splitlines()[0]
    assert (hot.status, strict.status) == (0, 1)
    assert (
        first.startswith("PASS, but off target") and "leakage" in first and "--method best" in first
    )
    assert strict.out.startswith("FAIL, off target")
    assert cli(*words, "--strict", "--criterion", "require_on_target=false").status == 2


def test_a_scenario_can_expect_or_require_the_target(cli, tmp_path):
    scenario = tmp_path / "hot.toml"
    hot = (
        'machine = "truebeam-millennium120"\ntarget.values = [[30, 60, 10, 40], [60, 10, 50, 20]]\n'
    )
    scenario.write_text(
        hot + "expect = { on_target = false, mean_error_percent.min = 2, mcs.max = 1 }"
    )
    assert cli("run", scenario, "--no-html").status == 0
    assert cli("run", scenario, "--no-html", "--strict").status == 1
    scenario.write_text(hot + "expect.on_target = true")
    assert "expected on_target true" in cli("run", scenario, "--no-html").out


def test_a_files_optimality_is_shown_as_its_claim(cli, small):
    made = cli("sequence", small, "-m", "ideal", "--out", "plan.json").out
    replayed = cli("verify", "plan.json", "--target", small).out
    assert "proven optimal" in made
    assert "proven" not in replayed and "as the file claims" in replayed


def test_a_table_keeps_text_as_it_is(capsys):
    print_table(["name", "MU"], [["[bold]x[/bold] :smile: " + "y" * 200, "+1.5"], ["b", "-"]])
    header, first, second = capsys.readouterr().out.splitlines()
    assert "[bold]x[/bold] :smile: " + "y" * 200 in first
    assert len(header) == len(first) == len(second)


def test_the_compile_notice_is_given_once_and_only_when_it_is_true():
    program = (
        "import os, numba; from mlcsim.cli.flags import announce_compiling; announce_compiling()\n"
        "os.write(2, b'before ')\n"
        "child = os.fork() if hasattr(os, 'fork') else None\n"
        "numba.njit(lambda: 1)(); numba.njit(lambda: 2)()\n"
        "if child: os.wait()"
    )
    said = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stderr
    assert said.startswith("before mlcsim: compiling") and said.count("compiling") == 1


def test_tradeoff_shows_the_figures_that_decide_whether_a_point_is_on_target(cli, tmp_path):
    (tmp_path / "map.csv").write_text("10,20,10")
    header, row = cli("tradeoff", "map.csv", "-m", "ideal", "--time", "4").out.splitlines()[:2]
    assert "mean %  planar gamma %" in header and "100.00" in row


def test_beam_picks_from_a_target_plan_too(cli, tmp_path):
    (tmp_path / "maps.csv").write_text("10,20\n20,10\n\n40,30\n30,40")
    cli("sequence", "maps.csv", "--map", "all", "-m", "ideal", "--out", "two.json")
    assert cli("verify", "two.json", "--target", "two.json", "--beam", "2", "--strict").status == 0


def test_a_halcyon_export_with_no_dose_rate_is_read_back_with_none(cli, tmp_path):
    (tmp_path / "map.csv").write_text("10,20\n40,30")
    cli("sequence", "map.csv", "-m", "truebeam-hd120", "--out", "old.json")
    cli("transfer", "old.json", "-m", "halcyon", "--out", "new.dcm")
    assert "1400" not in cli("verify", "new.dcm").out
