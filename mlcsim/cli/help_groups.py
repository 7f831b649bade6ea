"""The headings under which `--help` lists a command's flags."""

from typing import Any

from typer.core import TyperCommand

MAP_HEADING = "Reading a map"

_FLAGS_UNDER = {
    "The machine": "--machine --set --energy",
    "Making the plan": "--method --levels --segments --objective --time-limit --rotate --time "
    "--synchronise --fixed-dose-rate --quickest --accept-filter-change --max-tnmu "
    "--max-ssdif --with-fixed-rate --max-control-points --seed --option",
    "Reading a plan": "--plan --plans --from --beam --fraction-group --mu --as-segments",
    MAP_HEADING: "",
    "Judging": "--target --case --goals --log --criterion --strict",
    "Output": "--out --template --machine-name --delivered-plan --add-points --weights "
    "--control-points --samples --fluence --csv --junit --html --names --report --json",
}
_HEADING_OF = {flag: heading for heading, flags in _FLAGS_UNDER.items() for flag in flags.split()}
_ARGUMENTS, _OTHER = "Arguments", "Other options"
_MOST_WITHOUT_HEADINGS = 8


def grouped_help(command: Any, context: Any) -> dict[str, list[tuple[str, str]]]:
    """Return each flag's spelling and help, by heading.

    A flag that means something else in one command names its own heading, as `rich_help_panel`.
    """
    groups: dict[str, list[tuple[str, str]]] = {
        heading: [] for heading in (_ARGUMENTS, "Options", *_FLAGS_UNDER, _OTHER)
    }
    parameters = command.get_params(context)
    for parameter in parameters:
        record = parameter.get_help_record(context)
        if record is None:
            continue
        if parameter.param_type_name == "argument":
            heading = _ARGUMENTS
        elif len(parameters) <= _MOST_WITHOUT_HEADINGS:
            heading = "Options"
        else:
            own = getattr(parameter, "rich_help_panel", None)
            heading = own or _HEADING_OF.get(parameter.opts[0], _OTHER)
        groups.setdefault(heading, []).append(record)
    groups[_OTHER] = groups.pop(_OTHER)
    return {heading: records for heading, records in groups.items() if records}


class GroupedHelp(TyperCommand):
    """A command whose flags are listed under headings. Typer does that only with Rich, which is slow."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write the flags, group by group."""
        for heading, records in grouped_help(self, ctx).items():
            with formatter.section(heading):
                formatter.write_dl(records)
