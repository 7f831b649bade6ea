"""Warnings about a beam's fluence: what the verdict cannot see, or does not count."""

from collections.abc import Iterator

import numpy as np

from mlc_model.angles import apart_deg
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam
from verifier.fluence.checks import FluenceChecks
from verifier.fluence.fitted_target import levels_to_suggest
from verifier.fluence.off_target import patch_words
from verifier.fluence.readings import Readings
from verifier.tracking.aim import aim_of_flattened_arc

_NOTABLE_EXCESS_PERCENT = 10.0
"""Low fluence draws a warning from this far above what leakage explains, of all that is wanted."""

_UNSEEN_SETTINGS = {
    "energy_mv": "energy in MV",
    "fluence_mode": "fluence mode",
    "isocentre_mm": "isocentre in mm",
    "patient_position": "patient position",
}
_SAME_SETTING = 0.05
_SAME_COUCH_DEG = 1.0


def fluence_warnings(fluence: FluenceChecks) -> Iterator[str]:
    """Yield the warnings for a beam that was compared with a map."""
    planned, target, readings = fluence.delivery.planned, fluence.target, fluence.readings
    if target is None or readings is None:
        return
    if aim_of_flattened_arc(planned, target):
        yield (
            "the target is an arc, flattened here into one field, so the dose will differ; "
            "'mlcsim transfer' keeps an arc"
        )
    yield from _other_settings(target, planned)
    yield from _low_fluence(readings)
    if not readings.plan_is_right:
        if levels := levels_to_suggest(readings.fit, readings.plan):
            yield f"if the map was rounded to {levels} levels on purpose, give --levels {levels}"
    elif fluence.planar.on_target and readings.as_delivered.patch:
        yield f"the real leaves give {patch_words(readings.as_delivered.patch, planned)}"


def _other_settings(target: FluenceMap, beam: Beam) -> Iterator[str]:
    """Name each setting that fluence cannot show, in which a beam is not what its target states."""
    settings = target.settings or target.source_settings
    if settings is None:
        return
    for name, words in _UNSEEN_SETTINGS.items():
        wanted, given = getattr(settings, name), getattr(beam, name)
        if wanted is None or given is None:
            continue
        if isinstance(wanted, str):
            is_same = wanted == given
        else:
            is_same = np.allclose(wanted, given, rtol=0.0, atol=_SAME_SETTING)
        if not is_same:
            yield f"its {words} is {given}, and the target's is {wanted}, so the dose will differ"
    # Many files state no fluence mode for a flattened beam.
    if beam.fluence_mode == "FFF" and settings.fluence_mode is None and settings.energy_mv:
        yield "it is FFF; if the target's beam was flattened, the dose will differ grossly"
    # With `settings`, the couch angle is part of the aim, and decides the verdict.
    if target.settings is None and apart_deg(beam.couch_deg, settings.couch_deg) > _SAME_COUCH_DEG:
        yield (
            f"its couch angle is {beam.couch_deg:g}, and the target's is {settings.couch_deg:g}, "
            "so the dose will differ"
        )


def _low_fluence(readings: Readings) -> Iterator[str]:
    """Warn of a bath of fluence that lies below the cutoff, where gamma and the mean do not look."""
    planar = readings.delivered
    excess_percent = planar.low_fluence_excess_percent
    if excess_percent <= _NOTABLE_EXCESS_PERCENT:
        return
    open_percent = planar.alike(planar.reference, readings.opaque).low_fluence_excess_percent
    needless_share = readings.needless_mu / (readings.plan.beam.total_mu or 1.0)
    leakage_percent = (excess_percent - open_percent) * (1 - needless_share)
    if excess_percent - leakage_percent > _NOTABLE_EXCESS_PERCENT:
        yield (
            f"low fluence, below the cutoff of {planar.criteria.planar_cutoff_percent:g}%, adds "
            f"{excess_percent:.0f}% to all that is wanted, and leakage explains "
            f"{max(0.0, leakage_percent):.0f}%. Gamma and the mean do not count it"
        )
