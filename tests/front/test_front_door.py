"""Commands that do the same take the same flags, and each public name says what it takes."""

import inspect
import re

import pytest
from typer.main import get_command

import mlcsim
from mlcsim import testing
from mlcsim.cli import app

COMMANDS = get_command(app).commands
TARGET = mlcsim.FluenceMap.from_array([[30, 60, 40], [20, 10, 50]], bixel_mm=10)
JUDGING = ("run", "sequence", "verify", "transfer", "compare", "tradeoff", "study", "log")
READING_PLANS = ("sequence", "verify", "transfer", "fluence", "compare", "tradeoff")


def flags_of(command):
    return {flag for each in COMMANDS[command].params for flag in each.opts if flag[0] == "-"}


@pytest.mark.parametrize("command", JUDGING)
def test_commands_that_judge_take_the_same_flags(command):
    assert {"--criterion", "--strict", "--report", "--json"} <= flags_of(command)


@pytest.mark.parametrize("command", READING_PLANS)
def test_commands_that_read_a_plan_take_the_same_flags(command):
    assert {"--beam", "--from", "--mu", "--as-segments"} <= flags_of(command)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_lists_every_flag_once_and_in_short_groups(command, cli):
    groups = re.split(r"^\w[\w ]*:$", cli(command, "--help").out, flags=re.M)[1:]
    listed = [re.findall(r"^  (?:-\w, )?(--[\w-]+)", group, re.M) for group in groups]
    wanted = {flag for flag in flags_of(command) if flag.startswith("--")} | {"--help"}
    assert sorted(flag for group in listed for flag in group) == sorted(wanted)
    assert max(map(len, listed)) <= 14


FUNCTIONS = {
    name: getattr(module, name)
    for module in (mlcsim, testing)
    for name in module.__all__
    if inspect.isfunction(getattr(module, name))
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_parameter_of_a_public_function_is_in_its_docstring(name):
    words = set(re.findall(r"\w+", FUNCTIONS[name].__doc__))
    assert set(inspect.signature(FUNCTIONS[name]).parameters) <= words


def test_compare_gives_what_each_method_gives_by_itself():
    results = mlcsim.compare(TARGET, "ideal-icc", methods=["sweep", "engel", "kalinowski"])
    sweep, engel, kalinowski = results
    assert "collision" in engel.skipped.lower() or "ICC" in engel.skipped
    assert engel.plan is engel.report is None
    for result in (sweep, kalinowski):
        alone = mlcsim.sequence(TARGET, "ideal-icc", result.method)
        assert (result.report.tnmu, result.report.passed) == (alone.tnmu, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": []}, "name at least one"),
        ({"methods": ["engle"]}, "engel"),
        ({"methods": ["engel"], "segments": 3}, "none of the methods takes the option segments"),
        ({"criteria": {"planar_gama_percent": 2}}, "planar_gamma_percent"),
    ],
)
def test_compare_drops_no_argument_in_silence(arguments, message):
    with pytest.raises(mlcsim.InputError, match=message):
        mlcsim.compare(TARGET, "ideal", **arguments)
