"""Reports"""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import mlcsim
from benchmarks.harness import Figure, Unavailable, best_time, data_file, launched, timed

MANY_BEAMS = "plans/pinnacle_40pair_stepshoot.dcm"


def replayed(name: str) -> mlcsim.Report:
    plan = mlcsim.read_plan(data_file(name))
    return mlcsim.verify(mlcsim.simulate(plan, mlcsim.machine_for(plan)))


def megabytes(path: Path) -> float:
    return path.stat().st_size / 1e6


def writing() -> Iterator[Figure]:
    report = replayed(MANY_BEAMS)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "report.html")
        seconds = best_time(lambda: mlcsim.write_report(report, path), 3)
        yield Figure("Write the report of 26 step-and-shoot beams", seconds, "s", at_most=3)
        yield Figure("Its size", megabytes(path), "MB", at_most=5)
        command = ["-m", "mlcsim", "verify", str(data_file(MANY_BEAMS)), "--report", str(path)]
        yield Figure("The whole command `verify --report`", launched(*command)[1], "s")


def opening() -> Iterator[Figure]:
    """From asking a running browser for the file until it has painted."""
    chromium = shutil.which("chromium")
    if chromium is None:
        raise Unavailable("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    painted = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        path = Path(folder, "report.html")
        mlcsim.write_report(replayed(MANY_BEAMS), path)
        page = driver.chromium.launch(executable_path=chromium).new_page()

        def open_summary() -> None:
            page.goto(path.as_uri())
            page.wait_for_selector(".drawn")
            page.evaluate(painted)

        def choose_beam() -> None:
            page.evaluate("document.querySelector('tr[data-beam]:not(.chosen) a').click()")
            page.wait_for_selector(".chosen.drawn")
            page.evaluate(painted)

        yield Figure(
            "Open that report in Chromium, with its worst beam",
            timed(open_summary)[1],
            "s",
            at_most=1,
        )
        yield Figure("Draw another of its beams", timed(choose_beam)[1], "s")


def ten_minutes() -> Iterator[Figure]:
    """One arc in which every leaf moves all the time. Noise is the hardest case to pack."""
    machine = mlcsim.load_machine("truebeam-millennium120")
    (edges,) = machine.mlc.layer_edges_mm
    middles = np.random.default_rng(0).uniform(-40, 40, (91, len(edges) - 1))
    arc = mlcsim.Beam(
        np.linspace(0, 6000, len(middles)),
        (mlcsim.Layer(edges, middles - 15, middles + 15),),
        gantry_deg=np.linspace(-179, 179, len(middles)),
        dose_rate_mu_min=600,
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "report.html")
        for words, faults in (("", []), (" with 0.3 mm of noise", [{"kind": "noise", "mm": 0.3}])):
            mlcsim.write_report(
                mlcsim.verify(mlcsim.simulate(mlcsim.Plan((arc,)), machine, faults)), path
            )
            yield Figure(
                f"The report of a ten-minute arc{words}", megabytes(path), "MB", at_most=10
            )


MEASUREMENTS = (writing, opening, ten_minutes)
