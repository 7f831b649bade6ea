"""The layout of a Varian trajectory log, for its reader and its writer.

A header of 1024 bytes is followed by a table of sub-beams, the samples and a checksum. A sample
holds an expected and an actual value of each axis as 32-bit floats, in centimetres and degrees.
"""

import binascii
import struct
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mlc_io.logs.track import MILLENNIUM_120, leaf_edges
from mlc_model.arrays import Floats
from mlc_model.axes import Axis

MAGIC = b"VOSTL"
HEADER_BYTES = 1024
EXPECTED, ACTUAL = 0, 1
"""The places of an axis's two values."""

CARRIAGES = 2
"""The MLC's values start with those of its two carriages."""

ABSENT = float(np.finfo(np.float32).max)
"""The value of an axis that the machine does not have, such as a Halcyon's jaws."""

VARIAN_SCALE, IEC_SCALE = 1, 2
SERVO_HOLD = 2
"""The one state of the dose servo in which the beam is off. 0 is normal, 1 frozen, 3 disabled."""

SUB_BEAM = struct.Struct("<iffi")
"""The numbers before a sub-beam's name: its control point, MU, time limit in s, and place."""


class Code(IntEnum):
    """The number by which the header names an axis."""

    COLLIMATOR = 0
    GANTRY = 1
    Y1 = 2
    Y2 = 3
    X1 = 4
    X2 = 5
    COUCH_VERTICAL = 6
    COUCH_LONGITUDINAL = 7
    COUCH_LATERAL = 8
    COUCH_ROTATION = 9
    COUCH_PITCH = 10
    COUCH_ROLL = 11
    MU = 40
    DOSE_SERVO = 41
    CONTROL_POINT = 42
    CLOCK = 43
    """The time of day in seconds, from version 5.1."""
    MLC = 50


JAWS = {
    Axis.LEFT_JAW: Code.X1,
    Axis.RIGHT_JAW: Code.X2,
    Axis.LOWER_JAW: Code.Y1,
    Axis.UPPER_JAW: Code.Y2,
}
ANGLES = {
    Axis.GANTRY: Code.GANTRY,
    Axis.COLLIMATOR: Code.COLLIMATOR,
    Axis.COUCH: Code.COUCH_ROTATION,
}


class MlcModel(NamedTuple):
    """An MLC's leaf edges for each layer, in the order in which each bank is taken to list them."""

    name: str
    edges_mm: tuple[Floats, ...]
    has_jaws: bool = True


MLC_MODELS = {
    0: MlcModel("Millennium 80", (leaf_edges((40, 10.0)),)),
    2: MlcModel("Millennium 120", (leaf_edges(*MILLENNIUM_120),)),
    3: MlcModel("HD 120", (leaf_edges((14, 5.0), (32, 2.5), (14, 5.0)),)),
    # No real log was at hand. Two open readers take this order, which is that of a plan too.
    6: MlcModel("Halcyon", (leaf_edges((28, 10.0)), leaf_edges((29, 10.0))), False),
}


def sub_beam_bytes(version: float) -> int:
    """Return the size of an entry in the table of sub-beams."""
    return 560 if version >= 3 else 80


def checksum(content: bytes | memoryview) -> bytes:
    """Return the two bytes that end a log: the CRC-16/CCITT of all before them."""
    return struct.pack("<H", binascii.crc_hqx(content, 0xFFFF))
