"""Reading target maps: from map files, from a matRad workspace, or as a plan's own fluence."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from machine_profiles.lookup import MachineLike, load_machine
from machine_profiles.machine import Machine
from machine_profiles.plan_match import choose_machine
from mlc_io.files import PathLike, read_bytes
from mlc_io.maps.formats import maps_from_bytes, maps_from_mat, picked_beams
from mlc_io.maps.options import ALL, MapOptions
from mlc_io.maps.placement import placed
from mlc_io.matlab.mat_file import is_mat_file
from mlc_io.plans.formats import holds_plan, plan_from_bytes
from mlc_io.plans.selection import Selection
from mlc_model.angles import wrapped_deg
from mlc_model.errors import InputError, located
from mlc_model.fluence_map import FluenceMap
from mlc_model.plan import Beam, Plan
from simulator.fluence import OPAQUE, Aperture, Head, pixel_grid, plan_fluence
from verifier.own_machine import other_profile

OWN_HEAD, NO_HEAD = "own", "opaque"
"""The values of `source` that name no machine: the plan's own machine, and opaque leaves."""

_PLAN_BIXEL_MM = 2.5
_SMALL_FIELD_MM, _SMALL_FIELD_BIXEL_MM = 50.0, 1.0
"""Coarser bixels would blur a small field so much that its own plan seemed off target."""


@dataclass(frozen=True)
class PlanReading:
    """How a plan becomes maps: through whose head, and which of its beams.

    A `source` of None means that the user named none, so that `usual_source` holds.
    """

    source: MachineLike | None = None
    selection: Selection = Selection()  # noqa: RUF009 (it is frozen)
    usual_source: str = OWN_HEAD


def read_fluence(
    path: PathLike, bixel_mm: float | tuple[float, float] | None = None, **options: Any
) -> FluenceMap:
    """Read one fluence map.

    Args:
        path: A CSV, text, `.xlsx`, `.npy`, `.npz`, `.mat` or `.optimal_fluence` file; a matRad
            workspace, for its optimised weights; or a plan, for the fluence that it gives. The
            first row of a plain matrix is the most negative y.
        bixel_mm: The size of a bixel, or its sizes along x and y. It is 10 mm for a plain matrix
            and 2.5 mm for a plan unless given, or 1 mm for a small field with `source`.
        **options: Any of the following.
            max_mu: Scale the map so that this is its largest value.
            map: Which of a file's maps to take: a number from 1, a name, or "joined" for one map
                that blank rows break up.
            outside: A value that marks cells outside the beam, and is read as zero.
            labels: Where a table has labels that are numbers: "top", "left", "both" or "none".
            decimal: The decimal mark, "." or ",", where a number such as 1,234 could be either.
            gantry_deg, collimator_deg: The angles that the map is meant for.
            origin_mm: The (x, y) of the centre of the first bixel, which has the least x and y.
                Without it, a plain matrix is centred on the axis.
            source: For a plan, the machine through whose leaves its fluence is taken, or "own"
                for the one that `machine_for` chooses. Give it if the map is to be sequenced
                again: a planning system counts on the leaves' transmission and rounded tips. By
                default the leaves are opaque, which gives several percent less fluence than the
                command line does, and a note says so.
            mu: For a plan, the MU of beams whose file states none, as in `read_plan`.
            as_segments: For a plan, read K + 1 control points as K segments, as in `read_plan`.

    Returns:
        The map, in MU. Its `notes` say what had to be assumed.

    Raises:
        InputError: If the file cannot be read, holds several maps and none is picked, or is
            ambiguous. The message names the option that settles it.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "map.csv")
        ...     _ = path.write_text("1;2,5\\n0;4")
        ...     fluence = read_fluence(path, bixel_mm=5, origin_mm=(10, 0))
        >>> fluence.values.tolist(), fluence.x_edges_mm.tolist()
        ([[1.0, 2.5], [0.0, 4.0]], [7.5, 12.5, 17.5])
    """
    maps = _read_with(path, {"bixel_mm": bixel_mm, **options})
    if len(maps) > 1:
        raise InputError(
            f"{path}: holds {len(maps)} maps; pick one with map=, or use read_fluences"
        )
    return maps[0]


def read_fluences(
    path: PathLike | Sequence[PathLike],
    bixel_mm: float | tuple[float, float] | None = None,
    **options: Any,
) -> list[FluenceMap]:
    """Read every map in a file, or in each of a list of files.

    Args:
        path: A file of any kind that `read_fluence` takes, or a list of them. A plan or a matRad
            workspace gives a map for each beam.
        bixel_mm: The size of a bixel, or its sizes along x and y, as in `read_fluence`.
        **options: Any of the following; `read_fluence` says more of each.
            max_mu: Scale the maps together, so that this is the largest value of all. Their
                ratios are kept.
            map: Take only this map of each file: a number from 1, a name, or "joined".
            outside: A value that marks cells outside the beam, and is read as zero.
            labels: Where a table has labels that are numbers: "top", "left", "both" or "none".
            decimal: The decimal mark, "." or ",".
            gantry_deg, collimator_deg: One angle for all maps, or a list with one for each.
            origin_mm: The (x, y) of the centre of the first bixel, for all maps or for each.
            source: For a plan, the machine through whose leaves its fluence is taken, or "own".
                By default the leaves are opaque, which gives less than the machine does.
            mu: For a plan, the MU of beams whose file states none, as in `read_plan`.
            as_segments: For a plan, read K + 1 control points as K segments, as in `read_plan`.

    Returns:
        The maps in MU, in the order of the files and of each file's content.

    Raises:
        InputError: If a file cannot be read or is ambiguous, or a list has not one item for each
            map. The message names the option that settles it.
    """
    return _read_with(path, {"bixel_mm": bixel_mm, "map": ALL, **options})


def read_maps(
    paths: PathLike | Sequence[PathLike], options: MapOptions, reading: PlanReading | None = None
) -> list[FluenceMap]:
    """Return the maps that the options pick from each file in turn.

    A plan gives all its beams unless told otherwise, through its own machine's head.
    """
    reading = reading or PlanReading()
    files: list[Any] = list(paths) if isinstance(paths, list | tuple) else [paths]
    if not files or not all(isinstance(each, str | os.PathLike) for each in files):
        raise InputError("maps are read from the path of a file, or from a list of paths")
    maps, has_plan = [], False
    for path in map(Path, files):
        with located(path):
            if is_mat_file(path):
                maps += maps_from_mat(path, path, options)
                continue
            data = read_bytes(path)
            if holds_plan(path, data):
                has_plan = True
                plan = plan_from_bytes(data, path, reading.selection)
                maps += picked_beams(_plan_maps(plan, options, reading), options.map)
            else:
                maps += maps_from_bytes(data, path, options)
    with located(files[0]):
        if not has_plan and (reading.source is not None or reading.selection != Selection()):
            raise InputError(
                "this is a map, and --from, --beam, --mu and --as-segments are for plans"
            )
        return placed(maps, options)


def is_plan(path: Path) -> bool:
    """Return whether a file that `read_maps` has read is a plan."""
    return not is_mat_file(path) and holds_plan(path, read_bytes(path))


def _read_with(paths: PathLike | Sequence[PathLike], given: Mapping[str, Any]) -> list[FluenceMap]:
    """Read with the keyword options of `read_fluence`."""
    options = dict(given)
    selection = Selection(mu=options.pop("mu", None), as_segments=options.pop("as_segments", False))
    reading = PlanReading(options.pop("source", None), selection, usual_source=NO_HEAD)
    return read_maps(paths, MapOptions.parse(options), reading)


def _plan_maps(plan: Plan, options: MapOptions, reading: PlanReading) -> list[FluenceMap]:
    if isinstance(options.bixel_mm, tuple):
        raise InputError("a plan's fluence is taken on square bixels; give one size")
    if reading.source is not None and reading.source not in (OWN_HEAD, NO_HEAD):
        plan = plan.on_leaves(load_machine(reading.source).mlc.layer_edges_mm)
    machine, remarks = _source_machine(plan, reading)
    notes = (*plan.notes, *remarks)
    return [_beam_map(beam, options.bixel_mm, machine, notes) for beam in plan.beams]


def _source_machine(plan: Plan, reading: PlanReading) -> tuple[Machine | None, list[str]]:
    """Return the machine to read the plan through, and notes on what the user did not choose."""
    source = reading.usual_source if reading.source is None else reading.source
    if source == OWN_HEAD:
        machine, reason = choose_machine(plan)
        return machine, [
            f"the plan's fluence is taken through its own head: {reason}; --from names another",
            *other_profile(plan, machine, "--from"),
        ]
    if source != NO_HEAD:
        machine = load_machine(source)
        if all(machine.mlc.carries(beam) for beam in plan.beams):
            return machine, []
        return machine, [
            f"the plan is read through the head of {machine.name}, but has other leaves"
        ]
    if reading.source is None and Head.of(choose_machine(plan)[0]) != OPAQUE:
        return None, [
            "the plan's fluence is taken through opaque leaves, which give less than its own "
            f'machine does; --from {OWN_HEAD}, or source="{OWN_HEAD}", takes it through that head'
        ]
    return None, []


def _beam_map(
    beam: Beam, pixel_mm: float | None, machine: Machine | None, notes: tuple[str, ...]
) -> FluenceMap:
    # Leakage reaches as far as the jaws, or the whole head without them. It is not worth copying
    # beyond the openings, where it would only put the map out of another machine's reach.
    openings = Aperture(beam).box(replace(Head.of(machine, beam), transmission=0.0))
    if pixel_mm is None:
        x_low, x_high, y_low, y_high = openings
        is_small = max(x_high - x_low, y_high - y_low) <= _SMALL_FIELD_MM
        pixel_mm = _SMALL_FIELD_BIXEL_MM if machine and is_small else _PLAN_BIXEL_MM
    fluence = plan_fluence(beam, pixel_mm, machine).resampled(*pixel_grid(openings, pixel_mm))
    settings = beam.settings
    if fluence.arc:
        fluence = replace(
            fluence, arc=fluence.arc._replace(integral_mu_mm2=fluence.integral_mu_mm2)
        )
    if beam.is_arc:
        start_deg, end_deg = wrapped_deg(beam.gantry_deg[[0, -1]])
        notes += (
            f"beam {beam.number} is an arc from {start_deg:g} to {end_deg:g} degrees. Its map is "
            "the sum over those angles, so sequencing it flattens the arc into one field",
        )
        settings = replace(settings, dose_rate_changes=())  # They followed the gantry.
    for part, path in (("collimator", beam.collimator_path_deg), ("couch", beam.couch_path_deg)):
        if path is not None:
            notes += (f"beam {beam.number}: its map keeps only the {part}'s first angle",)
    fluence = replace(
        fluence, name=beam.name or f"beam {beam.number}", notes=notes, settings=settings
    )
    if beam.leaf_axis == "x":
        return fluence
    # Sequencers move their leaves along x, so the collimator turns to bring y there.
    collimator_deg = wrapped_deg(beam.collimator_deg + 90)
    return replace(fluence.seen_from_collimator(1), collimator_deg=collimator_deg)
