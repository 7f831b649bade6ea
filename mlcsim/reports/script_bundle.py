"""The script of a report, as text to put inside the page."""

import re
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

_FOLDER = Path(__file__).with_name("script")
_IMPORT = re.compile(r'^import \{[^}]*\} from "\./(\w+\.js)";\n', re.MULTILINE)
_EXPORT = re.compile(r"^export ", re.MULTILINE)


@cache
def report_script(entry: str = "main.js") -> str:
    """Return a module of `script/` and all that it needs as one, each after those that it imports.

    A page that is a single file cannot import, so the imports and exports are taken out. The
    modules then share one scope: their top-level names must differ.
    """
    sources: dict[str, str] = {}
    waiting = [entry]
    while waiting:
        if (name := waiting.pop()) not in sources:
            sources[name] = (_FOLDER / name).read_text("utf-8")
            waiting += _IMPORT.findall(sources[name])
    imports = {name: _IMPORT.findall(source) for name, source in sources.items()}
    return "\n".join(
        f"// {name}\n" + _EXPORT.sub("", _IMPORT.sub("", sources[name]))
        for name in TopologicalSorter(imports).static_order()
    )
