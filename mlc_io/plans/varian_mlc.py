"""Varian's `.mlc` text files, as the Shaper program and the MLC workstation use them.

A header is followed by fields, each with a `Leaf 1A = ...` line for every leaf. Positions are in
centimetres at the isocentre, and positive where a leaf is drawn back from the midline. Bank A is
on the positive side. In a dynamic file, a field is a control point and its index is the share of
the MU. The file holds no MU, jaws or gantry angle.

No specification was at hand. The layout and the checksum follow a file that Shaper wrote.
"""

import binascii
import re
from dataclasses import dataclass, field

import numpy as np

from mlc_io.maps.cells import tidy, to_float
from mlc_io.plans.anonymity import Identifiers
from mlc_io.plans.selection import Selection, by_beam
from mlc_model.angles import wrapped_deg
from mlc_model.arrays import Floats
from mlc_model.errors import InputError, located
from mlc_model.leaf_names import VARIAN
from mlc_model.limits import MAX_CONTROL_POINTS
from mlc_model.plan import STILL_MM, Beam, Layer, Plan

SUFFIX = ".mlc"

_MM_PER_CM = 10.0
_ASSUMED_MU = 100.0
_INDEX_ROUNDING = 1e-3
_BYTE_ORDER_MARK = "\ufeff"
_WIDTHS_MM = {
    "Varian 120M": [10.0] * 10 + [5.0] * 40 + [10.0] * 10,
    "Varian HD120": [5.0] * 14 + [2.5] * 32 + [5.0] * 14,
    "Varian 80M": [10.0] * 40,
    "Varian 52M": [10.0] * 26,
}
_MARK = re.compile(r"^\s*file\s+rev\s*=", re.IGNORECASE | re.MULTILINE)
_LEAF = re.compile(r"leaf\d+[ab]")
_CUT_SHORT = "the file is cut short or damaged: {}. Export or copy it again"


@dataclass
class _Section:
    """The header or a field. Keys are in small letters, without spaces."""

    line: int
    values: dict[str, str] = field(default_factory=dict)

    def number(self, key: str, default: float | None = None) -> float:
        cell = tidy(self.values.get(key, ""))
        if not cell and default is not None:
            return default
        value = to_float(cell, "," if "," in cell else ".")
        if value is None or not np.isfinite(value):
            found = f"but '{cell[:20]}'" if cell else "and the file may be cut short"
            raise InputError(
                f"the part that starts on line {self.line} gives no number for '{key}', {found}"
            )
        return value


def is_varian_mlc(text: str) -> bool:
    """Return whether a text starts as an `.mlc` file does."""
    return _MARK.search(text[:2000]) is not None


def plan_from_mlc(text: str, selection: Selection) -> Plan:
    """Return a dynamic file's one beam, or a static file's beam for each field."""
    header, fields, stated_crc = _sections(text)
    edges_mm, edges_assumed = _leaf_edges(header, fields)
    _require_whole(header, fields, len(edges_mm) - 1, text)
    is_static = _is_static(header)
    if selection.as_segments:
        raise InputError("--as-segments is for DICOM plans; leave it out")
    courses = [[each, each] for each in fields] if is_static else [fields]
    selection.require_mu_used(range(1, len(courses) + 1))
    identifiers = Identifiers(
        header.values.get(key, "") for key in ("lastname", "firstname", "patientid")
    )
    beams, remarks = [], []
    for number, points in enumerate(courses, 1):
        mu = selection.mu_for(number)
        if mu is None:
            mu = _ASSUMED_MU
            remarks.append((number, f"an .mlc file holds no MU, so {mu:g} are assumed; see --mu"))
        shares = np.array([0.0, 1.0]) if is_static else _dose_shares(points)
        collimator_deg = {wrapped_deg(point.number("collimator", 0.0)) for point in points}
        if len(collimator_deg) > 1:
            raise InputError("the collimator angle differs between the fields of one beam")
        name = identifiers.screen_typed(points[0].values["field"]) if is_static else ""
        layers = (_layer(points, edges_mm, edges_assumed),)
        beams.append(
            Beam(shares * mu, layers, collimator_deg=collimator_deg.pop(), number=number, name=name)
        )
    notes = ["an .mlc file holds no jaws or gantry angle: they are taken as wide open, and 0"]
    if edges_assumed:
        notes.append(
            "the file states 120 leaves but no model, so they are those of the machine that it is "
            "replayed on; if none with 120 is named, a Millennium 120 is assumed, not an HD120"
        )
    if stated_crc is not None and stated_crc != _checksum(text[: text.lower().rindex("crc")]):
        notes.append("the file's CRC does not match, so it was edited or not written by Shaper")
    beams, not_picked = selection.picked(beams)
    return Plan(tuple(beams), VARIAN, (*notes, *by_beam(remarks), *not_picked))


def _is_static(header: _Section) -> bool:
    """Return whether the fields are beams of their own, and not one beam's control points."""
    treatment = tidy(header.values.get("treatment", "").partition("#")[0])
    words = set(re.findall("[a-z]+", treatment.lower()))
    if not words:
        raise InputError(
            "its header has no line 'Treatment = Static' or 'Treatment = Dynamic Dose'"
        )
    if "static" in words:
        return True
    # Plain "Dynamic" is by dose too: its indices must run from 0 to 1, which an arc's angles do not.
    if words == {"dynamic"} or ({"dynamic", "dose"} <= words and "arc" not in words):
        return False
    raise InputError(
        f"the treatment is '{treatment.lower()[:40]}', and only Static and Dynamic Dose files are "
        "read; export the plan as DICOM"
    )


def _sections(text: str) -> tuple[_Section, list[_Section], int | None]:
    """Return the header, the fields and the checksum, if there is one."""
    header = section = _Section(1)
    fields: list[_Section] = []
    lines = text.split("\n")
    first = next((k for k, line in enumerate(lines) if is_varian_mlc(line)), None)
    if first is None:
        raise InputError("this is not a Varian .mlc file: it has no line 'File Rev = ...'")
    crc = None
    for number, line in enumerate(lines[first:], first + 1):
        name, equals, value = line.partition("=")
        key = "".join(name.lower().split())
        if not equals or key.startswith("#"):
            continue  # A blank line, a comment, or the text of a note or shape.
        if crc is not None:
            raise InputError(f"line {number} comes after the CRC; is this two files in one?")
        if key == "crc":
            if not re.fullmatch(r"[0-9a-fA-F]{1,8}", tidy(value)):
                raise InputError(_CUT_SHORT.format("its CRC is no number"))
            crc = int(tidy(value), 16)
            continue
        if key == "field":
            section = _Section(number)
            fields.append(section)
        if key in section.values:
            raise InputError(f"line {number} repeats '{name.strip()[:20]}' within one field")
        section.values[key] = value.strip()
    return header, fields, crc


def _leaf_edges(header: _Section, fields: list[_Section]) -> tuple[Floats, bool]:
    """Return the leaf edges of the model, and whether they are a guess.

    Older files give only a number of leaves, and two models have 120.
    """
    model = header.values.get("model") or header.values.get("numberofleaves", "")
    if not model or not fields:
        raise InputError(_CUT_SHORT.format("it names no MLC model, or holds no field"))
    leaves = re.search(r"\d+", model)
    name = "Varian HD120" if "HD" in model.upper() else f"Varian {leaves[0] if leaves else ''}M"
    if name not in _WIDTHS_MM:
        raise InputError(
            f"the leaves of the model '{model[:40]}' are not known; the known models are "
            f"{', '.join(_WIDTHS_MM)}"
        )
    is_named = re.search(r"120\s*M|MIL", model, re.IGNORECASE) is not None
    return _edges_of(name), name == "Varian 120M" and not is_named


def _edges_of(model: str) -> Floats:
    edges = np.concatenate(([0.0], np.cumsum(_WIDTHS_MM[model])))
    return edges - edges[-1] / 2


def _require_whole(header: _Section, fields: list[_Section], pairs: int, text: str) -> None:
    stated = header.number("numberoffields")
    if len(fields) != stated:
        raise InputError(_CUT_SHORT.format(f"it states {stated:g} fields, and holds {len(fields)}"))
    if len(fields) > MAX_CONTROL_POINTS:
        raise InputError(f"it has {len(fields)} fields; the limit is {MAX_CONTROL_POINTS}")
    wanted = {f"leaf{pair}{bank}" for pair in range(1, pairs + 1) for bank in "ab"}
    for each in fields:
        leaves = {key for key in each.values if _LEAF.fullmatch(key)}
        if leaves != wanted:
            raise InputError(
                _CUT_SHORT.format(
                    f"the field on line {each.line} has {len(leaves & wanted)} of its model's "
                    f"{len(wanted)} leaves, and {len(leaves - wanted)} others"
                )
            )
    # A file that stops within its last number would still hold every leaf.
    *_, (_, previous), (last_key, last) = fields[-1].values.items()
    if _LEAF.fullmatch(last_key) and text.endswith(last):
        previous_decimals, decimals = (len(re.sub(r"^[^.,]*", "", v)) for v in (previous, last))
        if not decimals or decimals < previous_decimals:
            raise InputError(_CUT_SHORT.format("it stops within the last leaf's position"))


def _dose_shares(points: list[_Section]) -> Floats:
    shares = np.array([point.number("index") for point in points])
    if abs(shares[0]) > _INDEX_ROUNDING or abs(shares[-1] - 1) > _INDEX_ROUNDING:
        span = f"its indices run from {shares[0]:g} to {shares[-1]:g}, not 0 to 1"
        if shares.max() > 1 + _INDEX_ROUNDING:
            raise InputError(f"{span}, so they may be an arc's angles; export the plan as DICOM")
        raise InputError(_CUT_SHORT.format(span))
    return (shares - shares[0]) / (shares[-1] - shares[0])


def _layer(points: list[_Section], edges_mm: Floats, edges_assumed: bool) -> Layer:
    pairs = range(1, len(edges_mm))
    bank_a, bank_b = (
        np.array([[point.number(f"leaf{pair}{bank}") for pair in pairs] for point in points])
        for bank in "ab"
    )
    # Rounding removes the residue of scaling, such as 0.29 * 10 = 2.9000000000000004.
    left_mm, right_mm = (-_MM_PER_CM * bank_b).round(9), (_MM_PER_CM * bank_a).round(9)
    return Layer(edges_mm, left_mm, right_mm, edges_assumed)


def beam_to_mlc(beam: Beam) -> tuple[bytes, str]:
    """Return a beam's file, and a note of what must be set by hand because the file omits it."""
    with located(f"beam {beam.number}"):
        model = _model_for(beam)
    (layer,) = beam.layers
    is_static = np.ptp(beam.axes()[:, beam.layout.leaves], axis=0).max() <= STILL_MM
    points = 1 if is_static else len(beam.mu)
    lines = [
        "File Rev = J",
        f"Treatment = {'Static' if is_static else 'Dynamic Dose'}",
        "Last Name = Phantom",
        "First Name = mlcsim",
        "Patient ID = NOT-FOR-TREATMENT",
        f"Number of Fields = {points}",
        f"Model = {model}",
        "Tolerance = 0.20",
        "",
    ]
    carriage_groups = _carriage_groups(beam)
    for point in range(points):
        lines += [
            f"Field = {beam.number}-{point}",
            f"Index = {beam.mu[point] / beam.total_mu:.6f}",
            f"Carriage Group = {carriage_groups[point]}",
            "Operator = ",
            f"Collimator = {wrapped_deg(beam.collimator_deg, 1):.1f}",
        ]
        for bank, drawn_back_mm in (("A", layer.right_mm[point]), ("B", -layer.left_mm[point])):
            # Adding zero turns a negative zero into a plain one.
            centimetres = (drawn_back_mm / _MM_PER_CM).round(3) + 0.0
            lines += [f"Leaf {k:2d}{bank} = {cm:7.3f}" for k, cm in enumerate(centimetres, 1)]
        lines += ["Note = 0", "Shape = 0", "Magnification = 1.00", ""]
    lines += [f"CRC = {_checksum(''.join(lines)):04X}", ""]
    return (_BYTE_ORDER_MARK + "\r\n".join(lines)).encode(), _to_set_by_hand(beam)


def _model_for(beam: Beam) -> str:
    if np.ptp(beam.gantry_deg) or beam.collimator_path_deg is not None:
        raise InputError("an .mlc file cannot hold a gantry or collimator that turns; write DICOM")
    if not beam.total_mu:
        raise InputError("it has no MU, so there is nothing to write")
    if len(beam.layers) == 1 and beam.leaf_axis == "x":
        own = beam.layers[0].edges_mm
        for model in _WIDTHS_MM:
            edges = _edges_of(model)
            if len(edges) == len(own) and np.allclose(edges, own, rtol=0, atol=0.06):
                return model
    raise InputError(
        f"an .mlc file holds the leaves of a {', '.join(_WIDTHS_MM)}, and these are none of them; "
        "make the plan for a Varian machine with one layer of leaves"
    )


def _carriage_groups(beam: Beam) -> list[int]:
    """Return each point's group. A new one starts where the X jaws move with the beam off."""
    if beam.x_jaws_mm is None:
        return [1] * len(beam.mu)
    starts = np.diff(beam.x_jaws_mm, axis=0).any(axis=1) & ~beam.beam_on
    return [1, *(1 + np.cumsum(starts)).tolist()]


def _to_set_by_hand(beam: Beam) -> str:
    parts = [f"{beam.total_mu:.6g} MU", f"gantry {wrapped_deg(beam.gantry_deg[0], 3):g}"]
    for axis, jaws in (("X", beam.x_jaws_mm), ("Y", beam.y_jaws_mm)):
        if jaws is None:
            continue
        parts.append(f"{axis} jaws {jaws[:, 0].min():g} to {jaws[:, 1].max():g} mm")
        if np.ptp(jaws, axis=0).any():
            parts[-1] += " at their widest (they move in the plan, so the fluence will differ)"
    if beam.energy_mv:
        parts.append(f"{beam.energy_mv:g} MV" + (" FFF" if beam.fluence_mode == "FFF" else ""))
    if beam.dose_rate_mu_min:
        parts.append(f"{beam.dose_rate_mu_min:g} MU/min")
    return f"an .mlc file holds only the leaves and the collimator angle; set {', '.join(parts)}"


def _checksum(text: str) -> int:
    """Return the CRC-16 (CCITT, from 0xFFFF) of the byte-order mark and the lines without ends."""
    return binascii.crc_hqx((_BYTE_ORDER_MARK + text.replace("\n", "")).encode(), 0xFFFF)
