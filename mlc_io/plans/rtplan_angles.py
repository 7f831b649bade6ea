"""The gantry, collimator and couch angles of an RT Plan (DICOM PS3.3, C.8.8.14.8).

A control point gives an angle from 0 to 360 degrees and the direction in which the axis leaves it.
The same angle twice, with a direction, is a full turn.
"""

from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset

from mlc_io.plans.dicom_file import carried, code
from mlc_model.angles import signed_deg, whole_turns_deg
from mlc_model.arrays import Floats


class AngleElements(NamedTuple):
    """How an RT Plan states one angle. `rising` is the direction in which the angle grows."""

    part: str
    angle_keyword: str
    direction_keyword: str
    rising: str
    falling: str


# The gantry is seen from the isocentre, the collimator from the source and the couch from above.
GANTRY = AngleElements("gantry", "GantryAngle", "GantryRotationDirection", "CW", "CC")
COLLIMATOR = AngleElements(
    "collimator", "BeamLimitingDeviceAngle", "BeamLimitingDeviceRotationDirection", "CC", "CW"
)
COUCH = AngleElements("couch", "PatientSupportAngle", "PatientSupportRotationDirection", "CC", "CW")

STILL_DEG = 1e-6
_WIDEST_SWING_DEG = 361.0
"""No axis swings much beyond one turn. Directions that would make it do so are not believed."""
_SMALL_STEP_DEG = 20.0
_ROUNDING_DEG = 0.5


def read_angles(
    points: list[Dataset], rotation: AngleElements, is_static: bool
) -> tuple[Floats, list[str]]:
    """Return the angle at each point, counted on past 360, and remarks on what was not believed.

    In a beam that calls itself static, the same angle twice is no turn.
    """
    stated = carried(points, rotation.angle_keyword)
    if stated is None:
        return np.zeros(len(points)), []
    short_way = signed_deg(np.diff(stated))
    short_way[np.abs(short_way) < STILL_DEG] = 0.0
    senses = _senses(points[:-1], rotation)
    long_way = short_way * senses < 0
    if not is_static:
        long_way |= (short_way == 0) & (senses != 0)

    angles = _summed(stated, short_way + 360 * senses * long_way)
    if np.ptp(angles) <= _WIDEST_SWING_DEG:
        return angles, []
    doubted = long_way & (np.abs(short_way) <= _SMALL_STEP_DEG)
    angles = _summed(stated, short_way + 360 * senses * (long_way & ~doubted))
    if (np.abs(short_way[doubted]) <= _ROUNDING_DEG).all():
        return angles, []
    return angles, [
        f"the {rotation.part}'s stated direction contradicts its angles; it is taken to turn the "
        "short way between control points"
    ]


def _senses(points: list[Dataset], rotation: AngleElements) -> Floats:
    """Return 1 where the angle grows on leaving a point, -1 where it falls, and else 0."""
    meanings = {rotation.rising: 1, rotation.falling: -1, "NONE": 0}
    senses, sense = [], 0
    for point in points:
        direction = code(point, rotation.direction_keyword).replace("CCW", "CC")
        sense = meanings.get(direction, sense)
        senses.append(sense)
    return np.array(senses, np.float64)


def _summed(stated: Floats, turns: Floats) -> Floats:
    """Return the stated angles plus whole turns, so that no rounding builds up along an arc."""
    reached = stated[0] + np.concatenate(([0.0], np.cumsum(turns)))
    return stated + whole_turns_deg(reached - stated)
