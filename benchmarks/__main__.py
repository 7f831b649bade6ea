"""Print every figure as a Markdown table. Arguments pick groups: `python -m benchmarks static`."""

import importlib
import platform
import sys
from pathlib import Path

from benchmarks.harness import Figure, Unavailable
from mlc_model.cores import usable_cores


def row(figure: Figure) -> str:
    bounds = (("at most", figure.at_most), ("at least", figure.at_least))
    target = ", ".join(f"{words} {bound:.5g}" for words, bound in bounds if bound is not None)
    digits = ",.0f" if abs(figure.value) >= 1000 else ".4g" if figure.unit == "" else ".3g"
    value = f"{figure.value:{digits}} {figure.unit}".strip()
    return f"| {figure.name} | {value} | {target}{'' if figure.met else ' **missed**'} | {figure.beside} |"


def main() -> None:
    groups = sorted(path.stem[6:] for path in Path(__file__).parent.glob("bench_*.py"))
    print(f"{usable_cores()} cores, {platform.machine()}, Python {platform.python_version()}")
    for group in sys.argv[1:] or groups:
        name, _, only = group.partition(".")
        if name not in groups:
            sys.exit(f"there is no benchmark group '{name}'; choose from {', '.join(groups)}")
        module = importlib.import_module(f"benchmarks.bench_{name}")
        print(f"\n## {module.__doc__}\n\n| figure | mlcsim | target | peer or paper |")
        print("| --- | --- | --- | --- |")
        for measure in module.MEASUREMENTS:
            try:
                for figure in measure() if only in ("", measure.__name__) else ():
                    print(row(figure), flush=True)
            except Unavailable as reason:
                print(f"| {measure.__name__} | skipped | | {reason} |")


if __name__ == "__main__":
    main()
