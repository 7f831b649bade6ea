"""The manual is true: its examples run, print what it shows, and cover the public interface.

CONTRIBUTING.md says how a page marks its code blocks for these tests.
"""

import dataclasses
import doctest
import functools
import importlib
import inspect
import re
import shlex
import shutil
import typing
from typing import NamedTuple

import pytest

import mlcsim
from benchmarks import harness
from machine_profiles.machine import Machine
from mlc_io.toml_file import flattened
from mlcsim import testing
from mlcsim.scenario.schema import Scenario
from mlcsim.study.schema import Study
from sequencers.catalogue.methods import BUILT_IN
from verifier.criteria import Criteria

import portal_images
from support import SCENARIOS

ROOT = harness.ROOT
MANUAL = sorted(ROOT.glob("docs/*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
PACKAGES = (
    "machine_profiles",
    "mlc_io",
    "mlc_model",
    "mlcsim",
    "sequencers",
    "simulator",
    "verifier",
)

# The names by which the pages mean "your own file", and the public file that plays each part.
USERS_FILES = {
    "RP.dcm": "logs/t3_mlc_speed_plan.dcm",
    "delivery.bin": "logs/t3_mlc_speed.bin",
    "another.bin": "logs/picket_fence.bin",
}
NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")


class Block(NamedTuple):
    language: str
    role: str
    text: str


def text_of(page):
    return page.read_text("utf-8")


def blocks(page):
    found = re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```$", text_of(page), re.M | re.S)
    return [Block(*parts) for parts in found]


def is_near(shown, printed, roughly):
    """Return whether two figures agree to the last digit shown, or else `roughly`, to 5%."""
    decimals = len(shown.partition(".")[2])
    # Rounding may tip the last decimal either way. A whole number is a count or a name.
    tolerance = 1.01 * 10**-decimals if decimals else 0
    if roughly:
        tolerance = max(3 * tolerance, 0.05 * abs(float(shown)))
    return abs(float(shown) - float(printed)) <= tolerance


def shows(shown, printed, roughly=False):
    """Return whether a page's output is what was printed, but for line breaks and "..."."""
    shown, printed = " ".join(shown.split()), " ".join(printed.split())
    patterns = []
    for passage in shown.split("..."):
        words = NUMBER.split(passage.strip())
        patterns.append(f"({NUMBER.pattern})".join(map(re.escape, words)))
    match = re.fullmatch(".*?".join(patterns), printed)
    if match is None:
        return False
    figures = zip(NUMBER.findall(shown), match.groups(), strict=True)
    return all(is_near(one, other, roughly) for one, other in figures)


@pytest.mark.parametrize(
    ("shown", "exactly", "roughly"),
    [
        ("PASS beam 1\n  TNMU 113.07 MU, mean +0.0%", True, True),
        ("PASS ... mean -0.1%", True, True),
        ("... TNMU 115.00 MU ...", False, True),
        ("... TNMU 125.00 MU ...", False, False),
        ("... mean +0.9%", False, False),
        ("PASS beam 2 ...", False, False),
        ("FAIL ...", False, False),
        ("PASS beam 1", False, False),
    ],
)
def test_output_that_is_out_of_date_is_noticed(shown, exactly, roughly):
    printed = "PASS  beam 1  TNMU 113.07 MU, mean +0.0%\n"
    assert (shows(shown, printed), shows(shown, printed, roughly=True)) == (exactly, roughly)


@pytest.fixture(scope="module")
def users_files(tmp_path_factory):
    """Return the path of each of USERS_FILES: the public file or, without it, a simulated one."""
    try:
        return {name: harness.data_file(public) for name, public in USERS_FILES.items()}
    except harness.Unavailable:
        folder = tmp_path_factory.mktemp("users-files")
    machine = "truebeam-hd120"
    target = mlcsim.read_fluence(SCENARIOS / "horseshoe.csv", bixel_mm=5)
    plan = mlcsim.sequence(target, machine, "sliding-window", max_control_points=100)
    # The pages pick a beam by the number that it has in the public plan.
    plan = dataclasses.replace(plan, beams=[dataclasses.replace(plan.beams[0], number=16)])
    another = mlcsim.sequence(target, machine, "engel")
    mlcsim.write_plan(plan, folder / "RP.dcm")
    mlcsim.write_log(mlcsim.simulate(plan, machine), folder / "delivery.bin")
    mlcsim.write_log(mlcsim.simulate(another, machine), folder / "another.bin")
    return {name: folder / name for name in USERS_FILES}


def write_portal_files(folder):
    """Write the plans, images and log that the page on portal images means."""
    beams = portal_images.sweep(), portal_images.open_field()
    mlcsim.write_plan(mlcsim.Plan(beams), folder / "RP_T2.dcm")
    mlcsim.write_plan(mlcsim.Plan(beams[:1]), folder / "RP.dcm")
    mlcsim.write_log(mlcsim.simulate(beams[0], portal_images.TRUEBEAM), folder / "delivery.bin")
    swept, opened = map(portal_images.dicom_image, beams)
    images = {"T2.dcm": swept, "T2_open.dcm": opened, "RI.dcm": swept, "today/RI.dcm": swept}
    for name, image in images.items():
        portal_images.save(image, folder / name)


def run_commands(block, cli):
    """Run a block's mlcsim commands, check their exit status, and return what they printed."""
    status = int(block.role.removeprefix("status=") or 0)
    printed = ""
    for line in re.findall(r"^mlcsim (.*)", block.text, re.M):
        ran = cli(*shlex.split(line, comments=True))
        assert ran.status == status, f"mlcsim {line}\n{ran.out}{ran.err}"
        printed += ran.out + ran.err
    return printed


def run_toml(block, path):
    path.write_text(block.text, "utf-8")
    if block.role == "scenario":
        assert mlcsim.run_scenario(path).unmet == ()
    elif block.role == "study":
        assert mlcsim.run_study(path).errors == 0
    else:
        assert block.role == "profile"
        assert mlcsim.load_machine(path).name == path.stem


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run_and_print_what_is_shown(
    page, cli, capsys, users_files, tmp_path, monkeypatch
):
    # The README and the tutorial must work from nothing. The other pages may assume the demo's map.
    if page.stem not in ("README", "tutorial"):
        shutil.copy(SCENARIOS / "horseshoe.csv", tmp_path)
    if page.stem == "portal":
        write_portal_files(tmp_path)
    elif page.stem != "tutorial":
        for name, path in users_files.items():
            shutil.copy(path, tmp_path / name)
    monkeypatch.syspath_prepend(tmp_path)

    printed = ""
    outdated = []
    for block in blocks(page):
        if block.role.startswith("file="):
            (tmp_path / block.role.removeprefix("file=")).write_text(block.text, "utf-8")
        elif block.role in ("output", "output-roughly"):
            if not shows(block.text, printed, roughly=block.role == "output-roughly"):
                outdated.append(
                    f"The page shows\n\n{block.text}\nbut this is printed:\n\n{printed}"
                )
        elif block.language == "sh":
            printed = run_commands(block, cli)
        elif block.language == "python":
            exec(compile(block.text, f"<example in {page.name}>", "exec"), {"__name__": "example"})
            printed = capsys.readouterr().out
        elif block.role:
            run_toml(block, tmp_path / "example.toml")
    if outdated:
        pytest.fail("\n".join(outdated), pytrace=False)


def modules_with_examples():
    sources = sorted(path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    return [
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for path in sources
        if ">>> " in text_of(path)
    ]


@pytest.mark.parametrize("module", modules_with_examples())
def test_docstring_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(importlib.import_module(module), verbose=False)
    assert result.attempted > 0
    assert result.failed == 0


def is_ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] in PACKAGES


def members_of(cls):
    """Yield the name and the function of each public method and property of a class."""
    for base in filter(is_ours, cls.__mro__):
        for name, member in vars(base).items():
            if name.startswith("_"):
                continue
            if isinstance(member, property):
                yield name, member.fget
            elif isinstance(member, functools.cached_property):
                yield name, member.func
            elif inspect.isroutine(member):
                yield name, getattr(base, name)


def classes_in(annotation):
    """Yield our classes in a type such as `tuple[BeamReport, ...] | None`."""
    if inspect.isclass(annotation) and is_ours(annotation):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from classes_in(argument)


def public_things():
    """Return by name all that is public, with the classes of the values that it hands out."""
    waiting = [
        (name, getattr(module, name)) for module in (mlcsim, testing) for name in module.__all__
    ]
    found = {}
    while waiting:
        name, thing = waiting.pop()
        if name in found:
            continue
        found[name] = thing
        types = inspect.get_annotations(thing)
        if inspect.isclass(thing):
            waiting += [(f"{name}.{key}", member) for key, member in members_of(thing)]
            handed_out = [kind for key, kind in types.items() if not key.startswith("_")]
        else:
            handed_out = [types.get("return")]
        waiting += [(cls.__name__, cls) for kind in handed_out for cls in classes_in(kind)]
    return found


def has_docstring(thing):
    text = (thing.__doc__ or "").strip()
    # Python gives a dataclass or a named tuple its signature for a docstring.
    return bool(text) and not text.startswith(f"{thing.__name__}(")


def test_every_public_function_class_and_property_has_a_docstring():
    things = public_things()
    assert {"sequence", "Plan.tnmu", "FluenceMap.from_array", "BeamReport.passed"} <= set(things)
    assert sorted(name for name, thing in things.items() if not has_docstring(thing)) == []


@pytest.mark.parametrize(
    ("pages", "names"),
    [
        (["checking"], testing.__all__),
        (
            ["machines"],
            [key.split(".")[1] for key in flattened(Machine().model_dump()) if "." in key],
        ),
        (["metrics"], list(Criteria.model_fields)),
        (["scenarios"], list(Scenario.model_fields)),
        (["studies"], [key for key in Study.model_fields if key != "description"]),
        (
            ["methods", "direct-methods"],
            [name for method in BUILT_IN for name in (method.name, *method.options)],
        ),
    ],
    ids=["testing", "profile", "criteria", "scenario", "study", "methods"],
)
def test_every_public_name_is_in_the_manual(pages, names):
    text = "".join(text_of(ROOT / f"docs/{page}.md") for page in pages)
    assert [name for name in names if name not in text] == []


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\(docs/(.*?)\) \|", text_of(ROOT / "README.md"), re.M)
    assert sorted([*listed, "index.md"]) == sorted(page.name for page in MANUAL)


def prose_of(page):
    return re.sub(r"^```.*?^```$", "", text_of(page), flags=re.M | re.S)


def anchors_of(page):
    """Return the anchors that GitHub makes of a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose_of(page)):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(link)
    assert broken == []
