"""A fluence map: MU on a rectangular grid at the isocentre plane."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from mlc_model.angles import apart_deg, wrapped_deg
from mlc_model.arguments import checked_number, checked_whole, plain
from mlc_model.arrays import Floats, assign, frozen, frozen_edges
from mlc_model.beam_settings import BeamSettings
from mlc_model.display import Displayable
from mlc_model.errors import InputError
from mlc_model.leaf_physics import LeafPhysics
from mlc_model.limits import MAX_LEVELS, MAX_MAP_MU, MAX_MAP_SIDE, MAX_POSITION_MM
from mlc_model.plan import Beam

DEFAULT_BIXEL_MM = 10.0
_MOST_TURNED_PIXELS_FROM_AXIS = 300
_SAMPLES_A_SIDE = 3


class Arc(NamedTuple):
    """The arc whose summed fluence a map is, with the head that it was taken through.

    A beam whose collimator alone turns counts as an arc here.
    `integral_mu_mm2` is that of the map as it was made, so that a later scaling shows.
    """

    beam: Beam
    head: LeafPhysics
    integral_mu_mm2: float


@dataclass(frozen=True, eq=False)
class FluenceMap(Displayable):
    """Fluence in monitor units (MU) on a rectangular grid, in mm at the isocentre plane.

    Attributes:
        values: MU as `[row, column]`, finite and not negative. Row 0 is the most negative y.
        x_edges_mm, y_edges_mm: The ascending edges of the columns and rows. Leaves travel along x.
        name: A name for reports.
        positioned: False for a plain matrix, which states no position. It may then be moved by up
            to half a row to line up with the leaves.
        gantry_deg: The gantry angle of the beam that is sequenced from the map.
        collimator_deg: The collimator angle in whose axes the map is drawn.
        notes: What a reader had to assume; they reach the report.
        states_gantry, states_collimator: Whether that angle is known, as for a plan's own fluence,
            and is not just the default for a file that holds none. The verifier holds a beam to
            a known angle.
        settings: The energy, dose rate, couch and so on of the beam that the map came from.
        arc: The arc whose summed fluence this is, if any.
        source_settings: The settings of the beam whose fluence this is, for the verifier to compare
            with. Unlike `settings`, they do not pass to a beam that is sequenced from the map.

    Raises:
        InputError: If a value is not fluence, or the edges do not ascend or fit the values.
    """

    values: Floats
    x_edges_mm: Floats
    y_edges_mm: Floats
    name: str = ""
    positioned: bool = True
    gantry_deg: float = 0.0
    collimator_deg: float = 0.0
    notes: tuple[str, ...] = ()
    states_gantry: bool = False
    states_collimator: bool = False
    settings: BeamSettings | None = None
    arc: Arc | None = field(default=None, repr=False)
    source_settings: BeamSettings | None = None

    def __post_init__(self) -> None:
        values = frozen(checked_matrix(self.values), "the map", (None, None))
        assign(
            self,
            values=values,
            x_edges_mm=frozen_edges(self.x_edges_mm, "x_edges_mm", values.shape[1]),
            y_edges_mm=frozen_edges(self.y_edges_mm, "y_edges_mm", values.shape[0]),
            gantry_deg=checked_number(self.gantry_deg, "gantry_deg", lenient=True),
            collimator_deg=checked_number(self.collimator_deg, "collimator_deg", lenient=True),
        )

    def __repr__(self) -> str:
        rows, columns = self.values.shape
        x, y = self.x_edges_mm, self.y_edges_mm
        name = f" '{self.name}'" if self.name else ""
        summary = (
            f"Fluence map{name} of {rows} x {columns} bixels, up to {self.max_mu:.4g} MU, "
            f"x {x[0]:g} to {x[-1]:g} mm, y {y[0]:g} to {y[-1]:g} mm"
        )
        return "\n".join([summary, *(f"note: {note}" for note in self.notes)])

    @classmethod
    def from_array(
        cls,
        values: ArrayLike,
        bixel_mm: float | tuple[float, float] = DEFAULT_BIXEL_MM,
        name: str = "",
    ) -> Self:
        """Return a matrix of MU as a map that is centred on the axis.

        Args:
            values: Rows of numbers; the first row is at the most negative y.
            bixel_mm: The size of a cell: one number, or (along x, along y).
            name: A name for reports.

        Raises:
            InputError: If the values are not a table of fluence, or the size is out of range.

        Examples:
            >>> FluenceMap.from_array([[3, 6, 4], [2, 1, 5]], bixel_mm=10).x_edges_mm.tolist()
            [-15.0, -5.0, 5.0, 15.0]
        """
        matrix = checked_matrix(values)
        rows, columns = matrix.shape
        check_map_size(rows, columns)
        sizes = [plain(size) for size in np.ravel(bixel_mm)]
        if len(sizes) not in (1, 2) or not all(type(size) in (int, float) for size in sizes):
            raise InputError(
                f"bixel_mm is {bixel_mm!r}; give one size in mm, or (along x, along y)"
            )
        x_edges, y_edges = _centred(columns, float(sizes[0])), _centred(rows, float(sizes[-1]))
        return cls(matrix, x_edges, y_edges, name, positioned=False)

    @property
    def max_mu(self) -> float:
        """The largest value."""
        return float(self.values.max())

    @property
    def integral_mu_mm2(self) -> float:
        """The sum of each value times its cell's area."""
        return float(np.diff(self.y_edges_mm) @ self.values @ np.diff(self.x_edges_mm))

    def lit_box(self) -> tuple[float, float, float, float]:
        """Return the least and greatest x, then y, in mm, of the cells that hold any fluence."""
        rows = np.flatnonzero(self.values.any(axis=1))
        columns = np.flatnonzero(self.values.any(axis=0))
        if not len(rows):
            return 0.0, 0.0, 0.0, 0.0
        x, y = self.x_edges_mm.tolist(), self.y_edges_mm.tolist()
        return x[columns[0]], x[columns[-1] + 1], y[rows[0]], y[rows[-1] + 1]

    def with_values(self, values: Floats) -> Self:
        """Return other values on the same grid."""
        return replace(self, values=values)

    def scaled_to(self, max_mu: float) -> Self:
        """Return the map scaled so that its largest value is `max_mu`; an empty one stays empty.

        Raises:
            InputError: If `max_mu` is not above 0, or is absurdly large.
        """
        max_mu = checked_number(max_mu, "max_mu", 0, MAX_MAP_MU, above=True, lenient=True)
        return self.with_values(self.values / (self.max_mu or 1.0) * max_mu)

    def drawn_for(self, collimator_deg: float) -> Self:
        """Return the map, stated to be in the axes of a collimator at `collimator_deg`.

        Raises:
            InputError: If the angle is not finite, or the map is a beam's and has another.
        """
        collimator_deg = checked_number(collimator_deg, "the collimator angle", lenient=True)
        if self.states_gantry and apart_deg(collimator_deg, self.collimator_deg) > 1e-6:
            raise InputError(
                f"the map is a plan's, with the collimator at {self.collimator_deg:g} degrees; "
                "give no other angle for it"
            )
        return replace(self, collimator_deg=wrapped_deg(collimator_deg), states_collimator=True)

    def resampled(self, x_edges_mm: Floats, y_edges_mm: Floats) -> Self:
        """Return the area-weighted mean between `x_edges_mm` and `y_edges_mm`; outside the map, 0."""
        values = self.values_on(x_edges_mm, y_edges_mm)
        return replace(self, values=values, x_edges_mm=x_edges_mm, y_edges_mm=y_edges_mm)

    def values_on(self, x_edges_mm: Floats, y_edges_mm: Floats) -> Floats:
        """Return the values of `resampled`, without the cost of checking a new map."""
        values = self.values
        if not np.array_equal(y_edges_mm, self.y_edges_mm):
            values = overlap_shares(y_edges_mm, self.y_edges_mm) @ values
        if not np.array_equal(x_edges_mm, self.x_edges_mm):
            values = values @ overlap_shares(x_edges_mm, self.x_edges_mm).T
        return values

    def stratified(self, levels: int) -> Self:
        """Return the map rounded to whole multiples of its maximum over `levels`.

        Raises:
            InputError: If `levels` is not a whole number from 1 to 10,000.
        """
        levels = checked_whole(levels, "levels", 1, MAX_LEVELS, lenient=True)
        top = self.max_mu or 1.0
        return self.with_values(np.floor(self.values / top * levels + 0.5) * (top / levels))

    def seen_from_collimator(self, quarter_turns: int) -> Self:
        """Return the map in the axes of a collimator turned by `quarter_turns` times 90 degrees.

        After one turn the collimator's x runs along the old y, and its y along the old -x.
        """
        turned = self
        for _ in range(checked_whole(quarter_turns, "quarter_turns", lenient=True) % 4):
            turned = replace(
                turned,
                values=turned.values.T[::-1],
                x_edges_mm=turned.y_edges_mm,
                y_edges_mm=-turned.x_edges_mm[::-1],
            )
        return turned

    def turned(self, angle_deg: float) -> Self:
        """Return the map in the axes of a collimator that is turned by any `angle_deg`.

        Right angles are exact. For any other, the map is sampled onto pixels of about 1 mm.
        """
        quarter_turns = round(angle_deg / 90)
        if abs(angle_deg - 90 * quarter_turns) < 1e-6:
            return self.seen_from_collimator(quarter_turns)
        cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
        x_low, x_high, y_low, y_high = self.lit_box()
        radius_mm = np.hypot(max(-x_low, x_high), max(-y_low, y_high)) + 1
        pixel_mm = np.ceil(radius_mm / _MOST_TURNED_PIXELS_FROM_AXIS)
        half = np.ceil(radius_mm / pixel_mm)
        edges = np.arange(-half, half + 1) * pixel_mm
        bordered = np.pad(self.values, 1)
        offsets = (np.arange(_SAMPLES_A_SIDE) + 0.5) / _SAMPLES_A_SIDE * pixel_mm
        total = np.zeros((len(edges) - 1, len(edges) - 1))
        for x_offset, y_offset in product(offsets, repeat=2):
            x, y = edges[:-1] + x_offset, edges[:-1, None] + y_offset
            rows = np.searchsorted(self.y_edges_mm, x * sin + y * cos)
            columns = np.searchsorted(self.x_edges_mm, x * cos - y * sin)
            total += bordered[rows, columns]
        values = total / _SAMPLES_A_SIDE**2
        return replace(self, values=values, x_edges_mm=edges, y_edges_mm=edges, positioned=True)

    def lined_up(self, leaf_edges_mm: Floats) -> Self:
        """Return the map moved by at most half a row so that most row edges meet `leaf_edges_mm`.

        The smallest such move wins. A map that states its position stays where it is.
        """
        if self.positioned:
            return self
        move_mm = line_up_move(self.y_edges_mm, leaf_edges_mm)
        return replace(self, y_edges_mm=self.y_edges_mm + move_mm, positioned=True)


def line_up_move(row_edges_mm: Floats, leaf_edges_mm: Floats) -> float:
    """Return the move of at most half a row that puts the most row edges on leaf edges.

    Of equally good moves the smallest wins, and of two such the negative one.
    """
    return _line_up_move(tuple(row_edges_mm.tolist()), tuple(leaf_edges_mm.tolist()))


# Sequencing and verifying ask several times for each map, and a study's maps share their edges.
@lru_cache(maxsize=32)
def _line_up_move(row_edges_mm: tuple[float, ...], leaf_edges_mm: tuple[float, ...]) -> float:
    to_any_edge = np.subtract.outer(leaf_edges_mm, row_edges_mm).round(6).ravel()
    within_reach = np.abs(to_any_edge) <= np.diff(row_edges_mm).min() / 2 + 1e-6
    moves, hits = np.unique(to_any_edge[within_reach], return_counts=True)
    if not len(moves):
        return 0.0
    return float(moves[np.lexsort((moves, np.abs(moves), -hits))[0]])


def _centred(cells: int, size_mm: float) -> Floats:
    if not (size_mm >= 0.01 and size_mm * cells <= MAX_POSITION_MM):
        raise InputError(
            f"the bixel size is {size_mm:g} mm; give at least 0.01 mm, for a map no wider "
            f"than {MAX_POSITION_MM:g} mm"
        )
    return (np.arange(cells + 1, dtype=np.float64) - cells / 2) * size_mm


def overlap_shares(new_edges: Floats, old_edges: Floats) -> Floats:
    """Return [new, old]: the share of each new cell that each old cell covers."""
    low = np.maximum(new_edges[:-1, None], old_edges[:-1])
    high = np.minimum(new_edges[1:, None], old_edges[1:])
    shares = (high - low) / (new_edges[1:] - new_edges[:-1])[:, None]
    # Edges that differ only by rounding must not smear whole numbers into fractions.
    return np.where(shares < 1e-11, 0.0, np.where(shares > 1 - 1e-11, 1.0, shares))


def subdivided(edges: Floats, widest_mm: float) -> Floats:
    """Return the edges with each cell cut into the fewest equal parts that are no wider than that."""
    parts = np.ceil(np.diff(edges) / widest_mm - 1e-6).clip(1).astype(int)
    first_part = np.append(0, np.cumsum(parts))
    return np.asarray(np.interp(np.arange(first_part[-1] + 1), first_part, edges), np.float64)


def check_map_size(rows: int, columns: int) -> None:
    """Refuse a map beyond the stated limit."""
    if max(rows, columns) > MAX_MAP_SIDE:
        raise InputError(
            f"the map has {rows} x {columns} cells; the limit is {MAX_MAP_SIDE} a side. "
            "Resample it to a coarser grid"
        )


def checked_matrix(values: ArrayLike, outside: float | None = None) -> Floats:
    """Return a 2-D array of fluence, with `outside` as zero, or name a cell that is not fluence."""
    if isinstance(values, list | tuple) and all(hasattr(row, "__len__") for row in values):
        check_rectangular([len(row) for row in values])
    if np.iscomplexobj(values):
        raise InputError("the map holds complex numbers; fluence is real")
    try:
        matrix = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError("the map must be rows of numbers") from None
    if matrix.size == 0:
        raise InputError("the map is empty: there is no number at row 1, column 1")
    if matrix.ndim != 2:
        raise InputError(f"a map has rows and columns, but this array has shape {matrix.shape}")
    if outside is not None:
        matrix = np.where(matrix == outside, 0.0, matrix)
    bad = ~((matrix >= 0) & (matrix <= MAX_MAP_MU))
    if bad.any():
        row, column = np.argwhere(bad)[0]
        value = matrix[row, column]
        if value < 0 and np.isfinite(value):
            cause = (
                f"{value:g}, and fluence cannot be negative. If it marks cells outside the beam, "
                f"pass --outside={value:g}; if it is a coordinate, pass --labels"
            )
        elif np.isfinite(value):
            cause = f"{value:g}, above the limit of {MAX_MAP_MU:g} MU. Rescale the map"
        else:
            cause = f"{'NaN' if np.isnan(value) else value}, not a finite number. Replace it"
        raise InputError(f"row {row + 1}, column {column + 1} is {cause}")
    return matrix


def check_rectangular(row_lengths: list[int]) -> None:
    """Name the first row whose length differs from most."""
    if len(set(row_lengths)) > 1:
        usual = max(dict.fromkeys(row_lengths), key=row_lengths.count)
        row = next(i for i, length in enumerate(row_lengths) if length != usual)
        length = row_lengths[row]
        raise InputError(
            f"row {row + 1}, column {min(length, usual) + 1} is "
            f"{'missing' if length < usual else 'one too many'}: that row has {length} values "
            f"and others have {usual}. Make every row the same length"
        )
