"""The HTML report of portal images against their predictions."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mlc_io.files import PathLike, write_whole
from mlc_model.arrays import Floats
from mlc_model.errors import InputError
from mlc_model.plan import Plan
from mlcsim.reports import colours
from mlcsim.reports.filing import filing
from mlcsim.reports.packing import pack
from mlcsim.reports.page import render
from mlcsim.reports.portal_wording import headline
from mlcsim.reports.script_bundle import report_script
from verifier.portal.result import ImageComparison

_NO_VALUE = -1000.0
"""Stands for NaN in a packed map. No signal, in percent of the peak, is that low."""
_PERCENT_STEP = 0.02
_GAMMA_STEP = 0.01
_DIFFERENCE_RANGE_TOLERANCES = 3


class _View(NamedTuple):
    """One of the four maps of an image. `key` is its name in the script."""

    key: str
    title: str
    unit: str
    scale: str
    low: float
    high: float


def write_image_report(
    results: ImageComparison | Iterable[ImageComparison],
    path: PathLike,
    plan: Plan | None = None,
    predicted_from: str = "the prediction",
) -> None:
    """Write comparisons of portal images as one HTML file that works offline.

    Each image is shown beside its prediction, their difference and gamma, with profiles through
    any point that is clicked. The page names neither the patient nor any file.

    Args:
        results: One result of `compare_image`, or several.
        path: The file to write. It is written whole or not at all.
        plan: The plan, whose label and UID then head the page. Its beams without an image are listed.
        predicted_from: What the heading says that the images are held against, such as "the log".

    Raises:
        InputError: If there is no result, or the file cannot be written.
    """
    listed = list(results) if isinstance(results, Iterable) else [results]
    if not listed or not all(isinstance(each, ImageComparison) for each in listed):
        raise InputError("write_image_report takes one or more results of compare_image")
    plan = plan or Plan(())
    imaged = {result.beam.number for result in listed}
    unimaged = sorted({beam.number for beam in plan.beams} - imaged)
    palettes = {scale: colours.palette(scale).ravel().tolist() for scale in colours.SCALES}
    page = render(
        "portal.html",
        title="Portal images",
        filing=filing(
            plan_label=plan.label,
            plan_uid=plan.uid,
            machines=(result.machine.name for result in listed),
            beams=(result.beam for result in listed),
            recorded=(result.image.taken for result in listed),
        ),
        passed=all(result.passed for result in listed),
        is_qualified=bool(unimaged) or any(result.caveats for result in listed),
        headline=headline(listed, predicted_from, unimaged),
        plan_notes=plan.notes,
        results=listed,
        sections=[_section(result) for result in listed],
        settings={"palettes": palettes, "noValue": _NO_VALUE},
        gradients={scale: colours.css_gradient(scale) for scale in colours.SCALES},
        report_script=report_script("portal.js"),
    )
    write_whole(path, page)


def _section(result: ImageComparison) -> dict[str, Any]:
    """Return the data for an image's script, and still pictures for a reader without scripts."""
    peak = result.predicted.max()
    measured, predicted = 100 * result.measured / peak, 100 * result.predicted / peak
    reach = _DIFFERENCE_RANGE_TOLERANCES * result.criteria.gamma_percent
    maps = {
        _View("measured", "Measured", "%", "fluence", 0, 100): measured,
        _View("predicted", "Predicted", "%", "fluence", 0, 100): predicted,
        _View("difference", "Difference", "%", "difference", -reach, reach): measured - predicted,
        _View("gamma", "Gamma", "", "gamma", 0, 2): result.gamma,
    }
    data = {
        "views": [view._asdict() for view in maps],
        "xEdges": result.x_edges_mm.tolist(),
        "yEdges": result.y_edges_mm.tolist(),
        "start": _first_point(result),
        "measured": _packed(measured, _PERCENT_STEP),
        "predicted": _packed(predicted, _PERCENT_STEP),
        # Rounded up, so that a pixel that fails never reads as a gamma of 1.
        "gamma": _packed(np.ceil(result.gamma / _GAMMA_STEP) * _GAMMA_STEP, _GAMMA_STEP),
    }
    stills = [
        (view, colours.picture_url(values, view.scale, view.low, view.high))
        for view, values in maps.items()
    ]
    return {"data": data, "stills": stills}


def _packed(values: Floats, step: float) -> dict[str, Any]:
    return pack(np.nan_to_num(values, nan=_NO_VALUE), step)


def _first_point(result: ImageComparison) -> tuple[int, int]:
    """Return the row and column of the first profiles: those that fail most, or else the middle."""
    failing = result.gamma > 1
    if result.passed or not failing.any():
        return failing.shape[0] // 2, failing.shape[1] // 2
    error = np.where(failing, np.abs(result.measured - result.predicted), 0.0)
    return int(error.sum(axis=1).argmax()), int(error.sum(axis=0).argmax())
