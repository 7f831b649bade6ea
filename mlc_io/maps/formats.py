"""Reading and writing map files of any kind, told apart by their content."""

import io
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mlc_io.files import PathLike, decode, numbered_paths, write_whole
from mlc_io.foreign import refuse_foreign
from mlc_io.maps import matlab, npy, optimal_fluence, xlsx
from mlc_io.maps.matrad import maps_in_workspace
from mlc_io.maps.options import ALL, MapOptions, Matrix, Unread
from mlc_io.maps.table import JOINED
from mlc_io.maps.text import map_to_csv, matrices_in_text
from mlc_io.matlab import mat_file
from mlc_io.matlab.matrad import Workspace
from mlc_model.errors import InputError
from mlc_model.fluence_map import DEFAULT_BIXEL_MM, FluenceMap, check_map_size, checked_matrix
from mlc_model.limits import MAX_PIXELS, MAX_TEXT_MAP_BYTES

_MOST_LISTED = 12
_WEIGHTS_NAME = re.compile(r"(.*\.)?(w|w(Unsequenced|Opt|Dao)|weights?)", re.IGNORECASE)
_LATER_PAGE = re.compile(r"\((?![12]\))\d+\)$")
_WIDEST_ROW_MM = 1000.0


def maps_from_bytes(data: bytes, path: Path, options: MapOptions) -> list[FluenceMap]:
    """Return the maps that `options.map` picks, before any scaling or placing."""
    refuse_foreign(data, path, "a map")
    if data.startswith(npy.MAGIC):
        return _picked_arrays(npy.matrices_in_npy(data), path, options)
    if npy.is_npz(data):
        return _picked_arrays(npy.matrices_in_npz(data), path, options)
    if _is_binary_mat(data, path):
        return maps_from_mat(data, path, options)
    if data.startswith(xlsx.MAGIC):
        return _picked(xlsx.matrices_in_xlsx(data, options), path, options)
    if len(data) > MAX_TEXT_MAP_BYTES:
        raise InputError(f"a text map may have up to {MAX_TEXT_MAP_BYTES // 2**20} MiB")
    text = decode(data)
    if optimal_fluence.is_optimal_fluence(text) or path.suffix.lower() == optimal_fluence.SUFFIX:
        fluence = replace(optimal_fluence.map_from_optimal_fluence(text, options), name=path.stem)
        return [_with_own_bixels(fluence, options)]
    if matlab.is_octave_text(text):
        return _picked_arrays(matlab.matrices_in_octave_text(text), path, options)
    return _picked(matrices_in_text(text, options), path, options)


def pick(found: list[tuple[str, tuple[int, ...]]], wanted: int | str | None) -> list[int]:
    """Return which of a file's maps, each a name and a shape, the user means."""
    names = [name for name, _ in found]
    if wanted == ALL or (len(found) == 1 and wanted in (None, JOINED)):
        return list(range(len(found)))
    if names.count(str(wanted)) == 1 and isinstance(wanted, str):
        return [names.index(wanted)]
    if str(wanted).isdecimal() and 1 <= int(str(wanted)) <= len(found):
        return [int(str(wanted)) - 1]
    message = (
        f"the file holds {len(found)} maps ({_listed(found)}). Pick one with --map NUMBER, or take them "
        f"all with --map {ALL}"
    )
    if wanted is not None:
        message = f"there is no map '{wanted}': {message}"
    if len({shape[1:] for _, shape in found}) == 1 and not any(names[1:]):
        message += f". If blank rows only break up one map, pass --map {JOINED}"
    raise InputError(message)


def _listed(found: list[tuple[str, tuple[int, ...]]]) -> str:
    """Describe the first maps. In a long list, a stack's later pages make room for the others."""
    entries = [
        f"{k}: {name + ', ' if name else ''}{' x '.join(map(str, shape))}"
        for k, (name, shape) in enumerate(found, 1)
        if len(found) <= _MOST_LISTED or not _LATER_PAGE.search(name)
    ]
    if len(found) > _MOST_LISTED:
        entries[_MOST_LISTED:] = ["..."]
    return "; ".join(entries)


def picked_beams(maps: list[FluenceMap], wanted: int | str | None) -> list[FluenceMap]:
    """Return the wanted maps of a plan or workspace, which gives all its beams unless told."""
    found = [(each.name, each.values.shape) for each in maps]
    return [maps[k] for k in pick(found, ALL if wanted is None else wanted)]


def centred_map(matrix: Matrix, name: str, options: MapOptions) -> FluenceMap:
    """Return a plain matrix as a map centred on the axis."""
    values, notes = matrix.values, matrix.notes
    if options.bixel_mm is None:
        notes += (f"bixels are taken as {DEFAULT_BIXEL_MM:g} mm; --bixel-mm gives another size",)
    try:
        # The size is checked first, since unpacking a huge array would use up the memory.
        if isinstance(values, Unread | np.ndarray) and len(values.shape) == 2:
            check_map_size(*values.shape)
        if isinstance(values, Unread):
            values = values.read()
        values = checked_matrix(values, options.outside)
        fluence = FluenceMap.from_array(values, options.bixel_mm or DEFAULT_BIXEL_MM, name)
    except InputError as error:
        raise InputError(f"{error} ({matrix.place})" if matrix.place else str(error)) from None
    return replace(fluence, notes=notes)


def _is_binary_mat(data: bytes, path: Path) -> bool:
    """Version 4 has no mark but a zero among its first bytes. A .mat file may also be text."""
    return data.startswith(mat_file.MAGIC) or (path.suffix.lower() == ".mat" and 0 in data[2:3])


def maps_from_mat(source: Path | bytes, path: Path, options: MapOptions) -> list[FluenceMap]:
    """Return the picked maps of a MATLAB file or its content, reading no more than it must.

    A matRad workspace gives its beams, unless a variable is asked for by its name.
    """
    with mat_file.opened_mat(source) as variables:
        name = re.split(r"\W", str(options.map))[0]
        if isinstance(options.map, str) and options.map != ALL and name in variables:
            found = matlab.matrices_in_mat({name: variables[name]})
            named = [each for each in found if each.name == options.map]
            if len(named) == 1:
                return [centred_map(named[0], options.map, options)]
        elif "stf" in variables:
            maps = picked_beams(maps_in_workspace(Workspace(variables)), options.map)
            return [_with_own_bixels(each, options) for each in maps]
        return _picked_arrays(matlab.matrices_in_mat(variables), path, options)


def _with_own_bixels(fluence: FluenceMap, options: MapOptions) -> FluenceMap:
    if options.bixel_mm is None:
        return fluence
    note = "the file states its own pixel size, which was used in place of --bixel-mm"
    return replace(fluence, notes=(*fluence.notes, note))


def _picked_arrays(found: list[Matrix], path: Path, options: MapOptions) -> list[FluenceMap]:
    """Pick among a program's arrays, where a vector is seldom a map."""
    if options.map in (None, ALL):
        for matrix in found:
            if _looks_like_weights(matrix, path, options):
                name = f"'{matrix.name}'" if matrix.name else "the array"
                raise InputError(
                    f"{name} is a vector of {max(matrix.shape)} values. It looks like bixel weights, "
                    "such as matRad's resultGUI.w, which are no map without their positions: save "
                    "them in a .mat file together with stf. If it is one row or column of a map, "
                    "pass --map 1"
                )
    return _picked(found, path, options)


def _looks_like_weights(matrix: Matrix, path: Path, options: MapOptions) -> bool:
    """One row may well be a map for a single leaf pair, unless its name or its length speaks against it."""
    if len(matrix.shape) != 2 or min(matrix.shape) != 1 or max(matrix.shape) == 1:
        return False
    rows, columns = matrix.shape
    width_mm = columns * np.ravel(options.bixel_mm or DEFAULT_BIXEL_MM)[0]
    is_named_so = _WEIGHTS_NAME.fullmatch(matrix.name or path.stem) is not None
    return bool(is_named_so or rows > 1 or width_mm > _WIDEST_ROW_MM)


def _picked(found: list[Matrix], path: Path, options: MapOptions) -> list[FluenceMap]:
    if not found:
        raise InputError("the map is empty: there is no number at row 1, column 1 or after it")
    picked = pick([(matrix.name, matrix.shape) for matrix in found], options.map)
    if len(picked) > 1 and sum(math.prod(found[k].shape) for k in picked) > MAX_PIXELS:
        raise InputError(f"the maps have over {MAX_PIXELS} cells in all; pick one with --map")
    if len(found) == 1:
        return [centred_map(found[0], path.stem, options)]
    return [centred_map(found[k], found[k].name or f"{path.stem} {k + 1}", options) for k in picked]


def write_fluence(fluence: FluenceMap | Sequence[FluenceMap], path: PathLike) -> list[Path]:
    """Write a map, or each of several maps, whole or not at all.

    Args:
        fluence: One map, or a list. Several maps get a file each, with "-1", "-2" and so on added
            to the name.
        path: A `.csv` or `.npy` file holds the MU, with the most negative y first, but not the
            map's position. Eclipse's `.optimal_fluence` holds the position, on pixels of 2.5 mm.
            Its values are relative: 1 is the peak of all the maps, and a comment gives that in MU.

    Returns:
        The files that were written.

    Raises:
        InputError: If the extension is none of these, or a file cannot be written.
    """
    maps: list[Any] = list(fluence) if isinstance(fluence, list | tuple) else [fluence]
    if not maps or not all(isinstance(each, FluenceMap) for each in maps):
        raise InputError("write_fluence takes a FluenceMap, or a list of them, and then a path")
    suffix = Path(path).suffix.lower()
    contents: Sequence[str | bytes]
    if suffix == optimal_fluence.SUFFIX:
        contents = optimal_fluence.maps_to_optimal_fluence(maps)
    elif suffix == ".csv":
        contents = [map_to_csv(each) for each in maps]
    elif suffix == ".npy":
        contents = [_map_to_npy(each) for each in maps]
    else:
        raise InputError(f"{path}: a map is written as .csv, .npy or {optimal_fluence.SUFFIX}")
    paths = numbered_paths(path, range(1, len(maps) + 1))
    for index, each in enumerate(paths):
        write_whole(each, contents[index])
    return paths


def _map_to_npy(fluence: FluenceMap) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, fluence.values)
    return buffer.getvalue()
