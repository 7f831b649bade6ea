"""The HTML report of a verification."""

from collections.abc import Sequence

from mlc_io.files import PathLike, write_whole
from mlcsim.reports.beam_plots import causes_figure, leaf_error_figure, maps_figure, motion_figure
from mlcsim.reports.dose_plot import dvh_figure
from mlcsim.reports.page import render
from verifier.report import Report

_MOST_BEAMS_DRAWN = 12


def write_report(
    report: Report,
    path: PathLike,
    title: str = "",
    *,
    simulated: Report | None = None,
    unmet: Sequence[str] | None = None,
) -> None:
    """Write one self-contained HTML file.

    `simulated` is shown beside a logged delivery. `unmet` are a scenario's missed expectations.
    """
    unit = "MU" if report.absolute_mu else "%"
    reference = (
        "Target"
        if report.has_target
        else "Expected"
        if report.from_log and not report.machine
        else "Planned"
    )
    failed_first = sorted(range(len(report.beams)), key=lambda k: report.beams[k].passed)
    figures = {
        k: {
            "maps": maps_figure(beam, reference, unit),
            "causes": causes_figure(beam, unit),
            "motion": motion_figure(
                beam, unit, report.from_log, simulated.beams[k].delivery if simulated else None
            ),
            "leaf_errors": leaf_error_figure(beam),
        }
        for k, beam in enumerate(report.beams)
        if k in failed_first[:_MOST_BEAMS_DRAWN]
    }
    page = render(
        "verification.html",
        title=title or "Verification",
        report=report,
        simulated=simulated,
        unmet=unmet,
        figures=figures,
        unit=unit,
        dvh=dvh_figure(report.dose) if report.dose else None,
    )
    write_whole(path, page)
