"""How much a plan's fluence hangs on the measured values of the head."""

from dataclasses import replace

from verifier.fluence.planar import PlanarComparison

GAP_STEP_MM = 0.5
TRANSMISSION_STEP = 0.005


def sensitivity_percent(planar: PlanarComparison, key: str) -> float:
    """Return the change in a comparison's mean error for one step more of a value of the head.

    `key` is the profile's "mlc.transmission" or "mlc.dosimetric_gap_mm".
    """
    assert planar.delivered_beam is not None
    aperture, head = planar.delivered_beam
    if key == "mlc.transmission":
        head = replace(head, transmission=head.transmission + TRANSMISSION_STEP)
    else:
        head = replace(head, tip_offset_mm=head.tip_offset_mm + GAP_STEP_MM / 2)
    changed = planar.grid.blur(aperture.fluence(*planar.grid, head), planar.criteria)
    return planar.share_percent(changed - planar.delivered)
