"""Why a varied value made no difference, where the runs themselves show it."""

import numpy as np

from machine_profiles.energy import Energy, general_key
from machine_profiles.machine import Machine
from mlc_model.delivery import Activity
from mlcsim.study.contrast import Contrast
from mlcsim.study.prose import listed
from mlcsim.study.summary import known
from sequencers.catalogue.methods import find_method

_PACE_OF_KEY = {
    "mlc.max_speed_mm_s": Activity.LEAF_SPEED,
    "mlc.max_acceleration_mm_s2": Activity.LEAF_SPEED,
    "mlc.carriage_speed_mm_s": Activity.LEAF_SPEED,
    "faults.speed_mm_s": Activity.LEAF_SPEED,
    "jaws.max_speed_mm_s": Activity.JAW_SPEED,
    "gantry.max_speed_deg_s": Activity.GANTRY_SPEED,
    "collimator.max_speed_deg_s": Activity.ROTATION_SPEED,
    "couch.max_speed_deg_s": Activity.ROTATION_SPEED,
    "beam.max_dose_rate_mu_min": Activity.DOSE_RATE,
    "beam.max_fff_dose_rate_mu_min": Activity.DOSE_RATE,
}
_PACE_SETTERS = {
    Activity.DOSE_RATE: "the dose rate",
    Activity.LEAF_SPEED: "the leaf speed",
    Activity.JAW_SPEED: "the jaw speed",
    Activity.GANTRY_SPEED: "the gantry",
    Activity.PLANNED_TIME: "the plan's own timing",
    Activity.ROTATION_SPEED: "the collimator or couch",
    Activity.TRAVEL: "travel between segments",
    Activity.SEGMENT_DELAY: "the delay between segments",
    Activity.GATED: "the gate",
}
_LIMIT_KEYS = (
    "mlc.overtravel_mm",
    "mlc.max_retraction_mm",
    "mlc.max_span_mm",
    "beam.min_segment_mu",
    "beam.max_field_mm",
    "controller.tolerance_mm",
    "controller.hold_timeout_s",
    "controller.max_control_points",
)
_HEAD_KEYS = ("transmission", "dosimetric_gap_mm", "tongue_groove_mm")


def reason(contrast: Contrast) -> str:
    """Return why two levels give the same results, to follow "since"; "" if that is not known."""
    key, grid = contrast.factor.name, contrast.summary.grid
    if key in ("levels", "energy") or key.startswith("options."):
        return _not_taken(contrast)
    is_own_reference = not (grid.map_count or grid.study.source or grid.study.transfer)
    if key.rpartition(".")[2] in _HEAD_KEYS and is_own_reference:
        return "each plan is compared with itself through that head ('source' names another)"
    if key.startswith("gantry.") and not known(np.append(*contrast.both("mu_per_degree"))).size:
        return "no beam is an arc"
    if contrast.is_nil and (own_keys := _replacing_keys(key, grid.machines)):
        return f"the profile has {listed(own_keys)} in its place"
    if key in _PACE_OF_KEY:
        return _other_pace(contrast)
    if key in _LIMIT_KEYS and contrast.is_nil and known(np.append(*contrast.both("passed"))).all():
        return "no run is held back by that limit"
    return ""


def _replacing_keys(key: str, machines: list[Machine]) -> list[str]:
    """Return the keys of the machines' `[energy]` tables that stand for a general key."""
    return sorted(
        {
            f"energy.{name}.{own}"
            for machine in machines
            for name, values in machine.energy.items()
            for own in values.model_dump()
            if general_key(own, Energy.parse(name)) == key
        }
    )


def _not_taken(contrast: Contrast) -> str:
    key, grid = contrast.factor.name, contrast.summary.grid
    if not grid.map_count:
        return "" if grid.study.transfer else "plans are replayed as they are"
    if key == "levels" and "auto" not in grid.methods:
        methods = map(find_method, grid.methods)
        if all(method.dynamic or method.direct for method in methods):
            return f"levels do not apply to {listed(grid.methods, 'or')}"
    return ""


def _other_pace(contrast: Contrast) -> str:
    """Return what sets the pace at the higher level, if it is not what the factor changes."""
    factor = contrast.factor
    lower, higher = sorted((contrast.before, contrast.after), key=factor.in_order.index)
    own = _PACE_OF_KEY[factor.name]
    paces = {Activity[key.upper()] for key in contrast.summary.limits(factor, higher)}
    if own == Activity.DOSE_RATE and factor.is_numeric:
        asked = np.append(*contrast.both("planned_dose_rate_mu_min"))
        asked = asked[np.append(*contrast.both("ran")) == 1]
        # NaN, where a plan states no rate, is not below the limit.
        if (asked <= factor.levels[lower]).all():
            rates = listed([f"{rate:g}" for rate in np.unique(asked)], "or")
            return f"the plan's own dose rate of {rates} MU/min caps it"
        if contrast.is_nil and own in paces:
            return "another limit caps these beams (FFF and flattened beams each have their own)"
    if not paces or own in paces or not paces <= set(_PACE_SETTERS):
        return ""
    return f"{listed([_PACE_SETTERS[pace] for pace in sorted(paces)], 'or')} sets the pace"
