"""MkDocs hooks: the reference, made from the code, and fences and links made fit for the site."""

import html
import re
import textwrap
from typing import Any

from typer.main import get_command

import mlcsim
from mlcsim import testing
from mlcsim.cli import app
from mlcsim.cli.help_groups import grouped_help

_RESULT_CLASSES = (
    "mlcsim.planning.method_comparison.MethodResult",
    "mlcsim.scenario.runner.ScenarioResult",
    "mlcsim.study.runner.StudyResult",
    "mlcsim.planning.tradeoff_curve.TradeoffPoint",
    "sequencers.dose.problem.DoseResult",
    "verifier.portal.calibration.PanelCalibration",
    "verifier.portal.criteria.ImageCriteria",
    "verifier.portal.result.ImageComparison",
)
"""What public functions return, but programs have no need to import."""


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Fill in a page's generated parts."""
    # The words after a fence's language are for the tests, and MkDocs would not see the fence.
    markdown = re.sub(r"^```(\w+) file=(\S+)$", r'```\1 title="\2"', markdown, flags=re.M)
    markdown = re.sub(r'^(```\w+) (?!title=").*$', r"\1", markdown, flags=re.M)
    markdown = markdown.replace("<!-- every command -->", commands_reference())
    return markdown.replace("<!-- every public name -->", python_reference())


def commands_reference() -> str:
    """Return a section for each command, with what its `--help` says."""
    group: Any = get_command(app)
    lines = []
    for name, command in group.commands.items():
        context = command.context_class(command, info_name=f"mlcsim {name}")
        usage = " ".join(command.collect_usage_pieces(context))
        lines += [f"## {name}", "", f"```text\nmlcsim {name} {usage}\n```", ""]
        lines += [html.escape(textwrap.dedent(command.help), quote=False), ""]
        for heading, records in grouped_help(command, context).items():
            lines += [f"| {heading} | |", "| --- | --- |"]
            lines += [f"| `{flag}` | {_as_cell(text)} |" for flag, text in records]
            lines.append("")
    return "\n".join(lines)


def python_reference() -> str:
    """Return the directives from which mkdocstrings writes each public name's contract."""
    homes = {name: _home(getattr(mlcsim, name)) for name in mlcsim.__all__}
    sections = {
        "Functions": [home for name, home in homes.items() if name[0].islower()],
        "Classes": [home for name, home in homes.items() if name[0].isupper()],
        "Other results": list(_RESULT_CLASSES),
        "mlcsim.testing": [_home(getattr(testing, name)) for name in testing.__all__],
    }
    parts = []
    for heading, names in sections.items():
        parts += [f"## {heading}", *(f"::: {name}" for name in names)]
    return "\n\n".join(parts)


def _home(thing: Any) -> str:
    return f"{thing.__module__}.{thing.__name__}"


def _as_cell(text: str) -> str:
    return re.sub(r"([|*_\[])", r"\\\1", html.escape(text, quote=False))
