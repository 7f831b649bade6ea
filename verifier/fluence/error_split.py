"""The planar error, split by cause."""

from dataclasses import replace

import numpy as np

from mlc_model.arrays import Floats
from simulator.fluence import Aperture, Head
from verifier.fluence.planar import PlanarComparison
from verifier.fluence.readings import Readings


def split_against_map(readings: Readings) -> dict[str, Floats]:
    """Return the error maps by cause, less what the sequencer made up for on purpose.

    They add up to the delivered less the wanted fluence. The keys are those of `CAUSES`.
    """
    planar, plan, head = readings.delivered, readings.plan, readings.head
    on_rows = planar.grid.blur(readings.fit.on_rows.values_on(*planar.grid), planar.criteria)
    opaque = readings.opaque
    with_transmission = _through(planar, plan, Head(head.transmission))
    with_tips = _through(planar, plan, replace(head, tongue_groove_mm=0.0))
    planned = readings.real.whole.delivered
    causes = {
        "transmission": with_transmission - opaque,
        "leaf_tips": with_tips - with_transmission,
        "tongue_groove": planned - with_tips,
        "stratification": readings.in_levels - on_rows,
        "resampling": on_rows - planar.reference,
    }
    departure = opaque - readings.in_levels
    for cause, error in causes.items():
        made_up = np.clip(-departure, np.minimum(error, 0.0), np.maximum(error, 0.0))
        causes[cause] = error - made_up
        departure = departure + made_up
    return {**causes, "sequencer": departure, "dynamics": planar.delivered - planned}


def split_against_plan(planar: PlanarComparison) -> dict[str, Floats]:
    """Return the error maps of a delivery that is compared with its plan, through either head."""
    wanted, given = planar.reference_beam, planar.delivered_beam
    assert wanted is not None and given is not None
    if wanted.head == given.head:
        return {"dynamics": planar.delivered - planar.reference}
    planned = _through(planar, wanted.aperture, given.head)
    return {"other_head": planned - planar.reference, "dynamics": planar.delivered - planned}


def main_cause(planar: PlanarComparison, causes: dict[str, Floats]) -> str:
    """Return the cause that adds most to the mean error or, if that is small, to the failing pixels."""
    if planar.mean_is_off:
        where = planar.field if planar.field.any() else planar.judged
        direction = np.sign(planar.mean_error_percent) * where
    else:
        direction = np.sign(planar.delivered - planar.reference) * planar.failing
    return max(causes, key=lambda cause: float((causes[cause] * direction).sum()))


def _through(planar: PlanarComparison, beam: Aperture, head: Head) -> Floats:
    return planar.grid.blur(beam.fluence(*planar.grid, head), planar.criteria)
