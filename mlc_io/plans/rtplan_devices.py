"""The jaws and leaves of one beam of an RT Plan, in the classic and in the enhanced form."""

from collections import Counter
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from pydicom.dataset import Dataset

from mlc_io.plans.dicom_file import code, items, number, numbers, required_number
from mlc_model.arrays import Floats
from mlc_model.errors import InputError
from mlc_model.plan import POSITION_SLACK_MM, Layer

_JAW_PAIR, _LEAF_PAIRS = "130330", "130331"
"""Device types, from DICOM's context group 9540."""
_Y_ORIENTATION = "130335"
"""An orientation label, from context group 9547."""


class Device(NamedTuple):
    """A device's classic type without "ASYM", and which of that type it is, from 0."""

    kind: str
    copy: int = 0


X_JAWS, Y_JAWS = Device("X"), Device("Y")

Boundaries = dict[Device, Floats | None]
"""The devices that a beam declares, with the edges of their leaves."""
Stated = list[dict[Device, Floats]]
"""For each control point, the positions that it states."""


class Collimation(NamedTuple):
    """A beam's jaws and leaves at every control point. `stated` is what each point itself gave."""

    layers: tuple[Layer, ...]
    x_jaws_mm: Floats | None
    y_jaws_mm: Floats | None
    leaf_axis: Literal["x", "y"]
    stated: Stated
    remarks: list[str]


def read_devices(beam: Dataset, points: list[Dataset], maker: str) -> Collimation:
    """Return a beam's jaws and leaves. `maker` is the text that names the file's makers."""
    remarks: list[str] = []
    if items(beam, "EnhancedRTBeamLimitingDeviceSequence"):
        boundaries, stated = _enhanced(beam, points, remarks)
    else:
        boundaries, stated = _classic(beam, points, remarks)
    tracks = _carried_forward(stated)
    for device in boundaries:
        if device in tracks:
            continue
        if device not in (X_JAWS, Y_JAWS):
            raise InputError(
                f"it declares {device.kind} but gives no leaf positions; export it again"
            )
        remarks.append(f"the {device.kind} jaws have no positions, and are taken as wide open")
    x_jaws, y_jaws = tracks.pop(X_JAWS, None), tracks.pop(Y_JAWS, None)
    if not tracks and (x_jaws is None or y_jaws is None):
        raise InputError("it has neither MLC positions nor both pairs of jaws")

    mlcs = sorted(tracks)
    directions = {device.kind[: len("MLCX")] for device in mlcs}
    if len(directions) > 1 or not directions <= {"MLCX", "MLCY"}:
        kinds = ", ".join(device.kind for device in mlcs)
        raise InputError(f"the devices {kinds} cannot be modelled")
    share_a_name = any(device.copy for device in mlcs)
    alternating = share_a_name and _tips_alternate(list(tracks.values()), maker)
    if alternating:
        remarks.append("left and right tips alternate, as older ViewRay systems write them")
    layers = tuple(_layer(each, boundaries.get(each), tracks[each], alternating) for each in mlcs)
    return Collimation(
        layers, x_jaws, y_jaws, "y" if "MLCY" in directions else "x", stated, remarks
    )


def _classic(beam: Dataset, points: list[Dataset], remarks: list[str]) -> tuple[Boundaries, Stated]:
    boundaries = {
        device: numbers(item, "LeafPositionBoundaries")
        for device, item in _by_type(items(beam, "BeamLimitingDeviceSequence"))
    }
    return boundaries, [_classic_positions(point, remarks) for point in points]


def _classic_positions(point: Dataset, remarks: list[str]) -> dict[Device, Floats]:
    """Return the positions that a point states. Of X and ASYMX, the second says more, and holds."""
    stated: dict[Device, Floats] = {}
    stated_as: dict[Device, str] = {}
    for device, item in _by_type(items(point, "BeamLimitingDevicePositionSequence")):
        positions, name = numbers(item, "LeafJawPositions"), code(item, "RTBeamLimitingDeviceType")
        if positions is None:
            continue
        if device in stated and not np.array_equal(positions, stated[device]):
            if name == stated_as[device]:
                raise InputError(f"a control point gives two different positions for {name}")
            remark = f"{device.kind} and ASYM{device.kind} differ; ASYM{device.kind} is taken"
            if remark not in remarks:
                remarks.append(remark)
            if name == device.kind:
                continue
        stated[device], stated_as[device] = positions, name
    return stated


def _by_type(sequence: list[Dataset]) -> Iterator[tuple[Device, Dataset]]:
    """Yield each item with its device. A head has one pair of jaws an axis, however often named."""
    seen = Counter[str]()
    for item in sequence:
        kind = code(item, "RTBeamLimitingDeviceType").removeprefix("ASYM")
        yield Device(kind, seen[kind]), item
        if Device(kind) not in (X_JAWS, Y_JAWS):
            seen[kind] += 1


def _enhanced(
    beam: Dataset, points: list[Dataset], remarks: list[str]
) -> tuple[Boundaries, Stated]:
    """Read enhanced devices, which are known by an index, under their classic names."""
    boundaries: Boundaries = {}
    by_index: dict[int, Device] = {}
    for item in items(beam, "EnhancedRTBeamLimitingDeviceSequence"):
        index = required_number(item, "DeviceIndex")
        kind, edges = _enhanced_device(item, index)
        if kind.startswith("MLC"):
            # Numbered like MLCX1 and MLCX2, which keeps the layers in the file's order.
            kind += str(1 + sum(device.kind.startswith("MLC") for device in boundaries))
        if kind == "MLCY1":
            remarks.append("the leaves travel along y, and their boundaries are read as for MLCY")
        if Device(kind) in boundaries or index in by_index:
            raise InputError(f"device {index} repeats another, which cannot be modelled")
        by_index[index] = Device(kind)
        boundaries[Device(kind)] = edges

    stated: Stated = []
    for point in points:
        stated.append({})
        for opening in items(point, "EnhancedRTBeamLimitingOpeningSequence"):
            index = required_number(opening, "ReferencedDeviceIndex")
            if index not in by_index:
                raise InputError(f"a control point moves device {index}, which is not declared")
            offset = numbers(opening, "RTBeamLimitingDeviceOffset")
            if offset is not None and offset.any():
                raise InputError(f"device {index} is offset from the axis, which is not modelled")
            positions = numbers(opening, "ParallelRTBeamDelimiterPositions")
            if positions is not None:
                stated[-1][by_index[index]] = positions
    return boundaries, stated


def _enhanced_device(item: Dataset, index: int) -> tuple[str, Floats | None]:
    """Return an enhanced device's classic type and its boundaries."""
    device_type = _coded(item, "DeviceTypeCodeSequence")
    parallel = items(item, "ParallelRTBeamDelimiterDeviceSequence")
    delimiters = parallel[0] if parallel else Dataset()
    is_binary = code(delimiters, "ParallelRTBeamDelimiterOpeningMode") == "BINARY"
    if (
        is_binary
        or device_type not in (_JAW_PAIR, _LEAF_PAIRS, "")
        or not (parallel or device_type)
    ):
        raise InputError(
            f"device {index} is neither a pair of jaws nor pairs of leaves that move freely, "
            "so it cannot be modelled"
        )
    angle = number(item, "BeamModifierOrientationAngle")
    if angle is None:
        label = _coded(delimiters, "ParallelRTBeamDelimiterDeviceOrientationLabelCodeSequence")
        angle = 90.0 if label == _Y_ORIENTATION else 0.0
    if angle not in (0, 90):
        raise InputError(
            f"device {index} is turned by {angle:g} degrees; only 0 and 90 are modelled"
        )
    axis = "Y" if angle else "X"
    pairs = number(delimiters, "NumberOfParallelRTBeamDelimiters")
    if device_type == _JAW_PAIR or (not device_type and pairs == 1):
        return axis, None
    return f"MLC{axis}", numbers(delimiters, "ParallelRTBeamDelimiterBoundaries")


def _coded(item: Dataset, keyword: str) -> str:
    sequence = items(item, keyword)
    return code(sequence[0], "CodeValue") if sequence else ""


def _carried_forward(stated: Stated) -> dict[Device, Floats]:
    """Return `[point, position]` for each device. A point lists only the devices that change."""
    tracks = {device: np.empty((len(stated), len(first))) for device, first in stated[0].items()}
    for index, point in enumerate(stated):
        for device, positions in point.items():
            if device not in tracks:
                raise InputError(f"{device.kind} has no position before control point {index}")
            if len(positions) != tracks[device].shape[1]:
                raise InputError(
                    f"control point {index} has {len(positions)} {device.kind} positions, and the "
                    f"first has {tracks[device].shape[1]}"
                )
        for device, track in tracks.items():
            track[index] = point[device] if device in point else track[index - 1]
    return tracks


def _layer(device: Device, edges: Floats | None, tips: Floats, alternating: bool) -> Layer:
    if edges is None or tips.shape[1] != 2 * (len(edges) - 1):
        raise InputError(
            f"{device.kind} has {tips.shape[1]} leaf positions and "
            f"{0 if edges is None else len(edges)} leaf boundaries, which do not match"
        )
    left, right = _banks(tips, alternating)
    if edges[0] > edges[-1]:
        return Layer(edges[::-1], left[:, ::-1], right[:, ::-1])
    return Layer(edges, left, right)


def _banks(tips: Floats, alternating: bool) -> tuple[Floats, Floats]:
    if alternating:
        return tips[:, ::2], tips[:, 1::2]
    left, right = np.hsplit(tips, 2)
    return left, right


def _tips_alternate(layers: list[Floats], maker: str) -> bool:
    """Tell ViewRay's older order of tips from the standard one: only the true one never crosses."""
    if any(tips.shape[1] % 2 for tips in layers):
        return False

    def never_cross(alternating: bool) -> bool:
        banks = (_banks(tips, alternating) for tips in layers)
        return all((left - right <= POSITION_SLACK_MM).all() for left, right in banks)

    standard_fits, alternating_fits = never_cross(False), never_cross(True)
    if "VIEWRAY" in maker and standard_fits == alternating_fits:
        raise InputError(
            "this ViewRay plan has two devices named MLCX, and their positions do not show whether "
            "left and right tips are interleaved; export it with a newer version"
        )
    return alternating_fits and not standard_fits
