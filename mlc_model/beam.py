"""A beam: control points of leaves, jaws and angles against MU."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, fields, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from mlc_model.angles import FIXED_GANTRY_DEG, wrapped_deg
from mlc_model.arguments import checked_number, checked_whole
from mlc_model.arrays import Bools, Floats, Ints, assign, at_places, frozen
from mlc_model.axes import ANGLE_SOURCES, Axis, AxisLayout
from mlc_model.beam_settings import FFF, BeamSettings, TableTop
from mlc_model.errors import InputError
from mlc_model.layer import Layer, Leaf
from mlc_model.limits import MAX_POSITION_MM

_ABSENT_JAWS_MM = (-MAX_POSITION_MM, MAX_POSITION_MM)

STILL_MM = 1e-6
"""An axis that moves less than this between two control points stands still."""

POSITION_SLACK_MM = 0.02
"""Rules forgive this much, since planning systems round positions to 0.01 mm."""

_PLAIN_SETTINGS = tuple(f.name for f in fields(BeamSettings) if f.name != "dose_rate_changes")


@dataclass(frozen=True)
class Recipe:
    """How a sequencer made a beam, so that the verifier can tell fitting from delivery.

    The map was turned by `quarter_turns` into the collimator's axes, moved by `shift_mm` along y,
    averaged onto the grid given here and, unless `levels` is None, stratified. `optimal` means
    proven for the method's objective, and `lower_bound` is a proven bound on that objective.
    `from_file` marks a recipe that was read from a file, and so is only that file's claim.
    """

    method: str
    x_edges_mm: tuple[float, ...]
    y_edges_mm: tuple[float, ...]
    levels: int | None = None
    quarter_turns: int = 0
    shift_mm: float = 0.0
    optimal: bool = False
    lower_bound: float | None = None
    from_file: bool = field(default=False, compare=False)


@dataclass(frozen=True, eq=False)
class Beam:
    """One beam: control points, between which everything moves linearly in monitor units (MU).

    Only `mu` is required. Positions are in mm at the isocentre, and angles in degrees on the IEC
    61217 scales. A setting that the plan does not state is None.

    Attributes:
        mu: The cumulative MU at each control point, from 0.
        layers: None, one or two layers of leaves.
        x_jaws_mm, y_jaws_mm: A pair of jaws as `[point, 2]`, or None where the beam has none.
        gantry_deg: One angle, or one for each point. An arc through 0 counts on past 360.
        time_s: The earliest time of each point, for a plan that sets its own pace.
        collimator_deg, couch_deg: The angles at the start of the beam.
        collimator_path_deg, couch_path_deg: The angle at each point, counted on like the gantry's,
            where it turns during the beam or a log recorded it.
        dose_rate_mu_min: The dose rate that the plan asks for; the highest, if it varies.
        dose_rates_mu_min: Where it varies, the rate that holds from each point to the next.
        leaf_axis: "x" or "y": the axis along which the leaves travel.
        number, name: As the plan gives them.
        energy_mv: The nominal energy.
        fluence_mode: "standard" (flattened), "FFF" (unflattened) or another name of the maker's.
        recipe: How a sequencer made the beam.
        fraction_group, fractions: The beam's fraction group, and how often that is delivered.
        other_groups: Further groups that give this beam the same MU, as (group, fractions).
        isocentre_mm: (x, y, z) in DICOM patient coordinates.
        patient_position: A DICOM code, such as "HFS" for head first and supine.
        table_top: The table top's position and tilt.
        source_axis_mm: The distance from the source to the isocentre.
        unmodelled: What the beam's file held that mlcsim does not model, such as "wedge".

    Raises:
        InputError: If MU or time falls, the arrays disagree, or a value is out of its range.

    Examples:
        >>> leaves = Layer([-5, 5], left_mm=[[-20], [10]], right_mm=[[-10], [20]])
        >>> sweep = Beam([0, 100], (leaves,))
        >>> sweep.total_mu, sweep.is_dynamic
        (100.0, True)
    """

    mu: Floats
    layers: tuple[Layer, ...] = ()
    x_jaws_mm: Floats | None = None
    y_jaws_mm: Floats | None = None
    gantry_deg: Floats = field(default_factory=lambda: np.zeros(1))
    time_s: Floats | None = None
    collimator_deg: float = 0.0
    dose_rate_mu_min: float | None = None
    leaf_axis: Literal["x", "y"] = "x"
    number: int = 1
    name: str = ""
    fraction_group: int = 1
    energy_mv: float | None = None
    recipe: Recipe | None = None
    couch_deg: float = 0.0
    collimator_path_deg: Floats | None = None
    couch_path_deg: Floats | None = None
    dose_rates_mu_min: Floats | None = None
    fluence_mode: str | None = None
    fractions: int | None = None
    other_groups: tuple[tuple[int, int | None], ...] = ()
    isocentre_mm: tuple[float, float, float] | None = None
    patient_position: str | None = None
    table_top: TableTop | None = None
    source_axis_mm: float | None = None
    unmodelled: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        mu = _ascending(self.mu, "cumulative MU", None)
        points = len(mu)
        if points < 2 or mu[0] != 0:
            raise InputError("a beam needs two or more control points, the first at 0 MU")
        gantry = self.gantry_deg
        if np.size(gantry) == 1:
            gantry = np.full(points, np.ravel(gantry)[0])
        assign(
            self, mu=mu, layers=tuple(self.layers), gantry_deg=frozen(gantry, "gantry", (points,))
        )
        for name in ("x_jaws_mm", "y_jaws_mm"):
            if getattr(self, name) is not None:
                assign(self, **{name: frozen(getattr(self, name), name, (points, 2))})
        for name in ("collimator_path_deg", "couch_path_deg", "dose_rates_mu_min"):
            if getattr(self, name) is not None:
                assign(self, **{name: frozen(getattr(self, name), name, (points,))})
        if self.time_s is not None:
            assign(self, time_s=_ascending(self.time_s, "the time", points))
        if len(self.layers) > 2 or any(len(layer.left_mm) != points for layer in self.layers):
            raise InputError(f"a beam has up to two MLC layers, each with all {points} points")
        self._check_numbers()
        self._check_settings()

    def _check_numbers(self) -> None:
        """Check each single number, and keep it as a plain float or int."""
        checked: dict[str, float] = {}
        for name in ("number", "fraction_group"):
            checked[name] = checked_whole(getattr(self, name), name, lenient=True)
        for name in ("collimator_deg", "couch_deg"):
            checked[name] = checked_number(getattr(self, name), name, lenient=True)
        # Some files write 0 for an energy or a distance that they do not know.
        for name, above in (
            ("dose_rate_mu_min", True),
            ("energy_mv", False),
            ("source_axis_mm", False),
        ):
            if (value := getattr(self, name)) is not None:
                checked[name] = checked_number(value, name, 0, above=above, lenient=True)
        if self.fractions is not None:
            checked["fractions"] = checked_whole(self.fractions, "fractions", 0, lenient=True)
        assign(self, **checked)

    def _check_settings(self) -> None:
        leaf_axis = str(self.leaf_axis).strip().lower()
        if leaf_axis not in ("x", "y"):
            raise InputError(f'leaf_axis is {self.leaf_axis!r:.60}; give "x" or "y"')
        assign(self, leaf_axis=leaf_axis)
        if self.dose_rates_mu_min is not None and self.dose_rates_mu_min.min() <= 0:
            raise InputError("dose_rates_mu_min must be above 0 at every control point")
        if self.table_top is not None:
            stated = [value for value in astuple(self.table_top) if value is not None]
            frozen(stated, "table_top", (None,))
        if self.isocentre_mm is not None:
            isocentre = frozen(self.isocentre_mm, "isocentre_mm", (3,))
            assign(self, isocentre_mm=tuple(isocentre.tolist()))

    def __repr__(self) -> str:
        parts = [f"{self.total_mu:.1f} MU"]
        if self.energy_mv:
            parts.append(f"{self.energy_mv:g} MV{' FFF' if self.fluence_mode == FFF else ''}")
        start_deg, end_deg = wrapped_deg(self.gantry_deg[[0, -1]], 1)
        parts.append(f"gantry {start_deg:g}")
        if self.is_arc:
            steps_deg = np.diff(self.gantry_deg)
            is_clockwise = steps_deg[np.argmax(np.abs(steps_deg))] > 0
            parts[-1] += f" to {end_deg:g} {'CW' if is_clockwise else 'CCW'}"
        for part, angle_deg in (("collimator", self.collimator_deg), ("couch", self.couch_deg)):
            if shown_deg := wrapped_deg(angle_deg, 1):
                parts.append(f"{part} {shown_deg:g}")
        parts.append(f"{len(self.mu)} {'dynamic' if self.is_dynamic else 'static'} control points")
        pairs = " + ".join(map(str, self.layout.pairs))
        parts.append({"": "no leaves", "1": "1 leaf pair"}.get(pairs, f"{pairs} leaf pairs"))
        name = f" '{self.name}'" if self.name not in ("", f"Beam {self.number}") else ""
        return f"beam {self.number}{name}: {', '.join(parts)}"

    @property
    def total_mu(self) -> float:
        """The MU of the whole beam."""
        return float(self.mu[-1])

    @property
    def groups(self) -> dict[int, int | None]:
        """The number of fractions of each fraction group that holds this beam."""
        return {self.fraction_group: self.fractions, **dict(self.other_groups)}

    @property
    def settings(self) -> BeamSettings:
        """The values that stay with this beam when its leaves are sequenced anew."""
        changes: list[tuple[float, float]] = []
        if self.dose_rates_mu_min is not None:
            for point in np.flatnonzero(self.beam_on):
                rate = float(self.dose_rates_mu_min[point])
                if not changes or rate != changes[-1][1]:
                    changes.append((float(self.mu[point]) / self.total_mu, rate))
        plain = {name: getattr(self, name) for name in _PLAIN_SETTINGS}
        return BeamSettings(dose_rate_changes=tuple(changes), **plain)

    def with_settings(self, settings: BeamSettings | None) -> Self:
        """Return this motion with those settings; None changes nothing.

        A dose rate that varies changes at the same shares of the MU as it did. A control point is
        added at each such place that has none, which leaves the fluence as it is.
        """
        if settings is None:
            return self
        plain = {name: getattr(settings, name) for name in _PLAIN_SETTINGS}
        beam = replace(self, dose_rates_mu_min=None, **plain)
        if not settings.dose_rate_changes or not self.total_mu:
            return beam
        shares, rates = np.array(settings.dose_rate_changes).T
        change_mu, rounding_mu = shares * self.total_mu, 1e-9 * self.total_mu
        is_new = np.abs(change_mu[:, None] - self.mu).min(axis=1) > rounding_mu
        beam = beam.at(np.union1d(np.arange(len(self.mu)), self.places_at_mu(change_mu[is_new])))
        in_force = np.searchsorted(change_mu, beam.mu + rounding_mu, side="right") - 1
        return replace(beam, dose_rates_mu_min=rates[in_force])

    def on_leaves(self, layer_edges_mm: Sequence[Floats]) -> Self:
        """Return the beam with a machine's leaf edges, if its own are assumed and are as many."""
        if not any(layer.edges_assumed for layer in self.layers):
            return self
        if self.layout.pairs != tuple(len(edges) - 1 for edges in layer_edges_mm):
            return self
        layers = zip(self.layers, layer_edges_mm, strict=True)
        return replace(self, layers=tuple(Layer(e, old.left_mm, old.right_mm) for old, e in layers))

    def at(self, places: ArrayLike) -> Self:
        """Return the beam with its control points at these places on its path.

        A place is the index of a control point, from 0, and may be fractional: at 2.5, everything
        is halfway from point 2 to point 3. The places must not fall. The new beam's MU count from
        the first place, and so does its time.

        Examples:
            >>> arc = Beam([0, 10, 50], gantry_deg=[0, 20, 40]).at([0.5, 1, 1.25])
            >>> arc.mu.tolist(), arc.gantry_deg.tolist()
            ([0.0, 5.0, 15.0], [10.0, 20.0, 25.0])
        """
        places = self._checked_places(places)
        if (np.diff(places) < 0).any():
            raise InputError("the places along a beam must not fall")
        # Rounding may leave a value within an interval a hair above the one that ends it.
        mu = np.maximum.accumulate(at_places(self.mu, places))
        time_s = None
        if self.time_s is not None:
            time_s = np.maximum.accumulate(at_places(self.time_s, places))
            time_s -= time_s[0] - self.time_s[0]
        beam = self.with_axes(mu - mu[0], self.axes_at(places), time_s)
        if self.dose_rates_mu_min is None:
            return beam
        return replace(beam, dose_rates_mu_min=self.dose_rates_mu_min[places.astype(np.int64)])

    def between(self, first: float, last: float) -> Self:
        """Return the part from the place `first` to `last`, as `at` does, with every point between."""
        return self.at([first, *range(math.floor(first) + 1, math.ceil(last)), last])

    def axes_at(self, places: ArrayLike) -> Floats:
        """Return `all_axes` at these places, in any order; see `at`."""
        places = self._checked_places(places)
        # Only the points on either side are gathered, since a log has very many.
        before = places.astype(np.int64)
        start = self.all_axes(before)
        end = self.all_axes(np.minimum(before + 1, len(self.mu) - 1))
        return start + (places - before)[:, None] * (end - start)

    def places_at_mu(self, mu: ArrayLike, leaving: bool = False) -> Floats:
        """Return the place at which each MU is reached; see `at`. MU beyond the beam's are its ends.

        Where the beam pauses at that very MU, this is the start of the pause, or with `leaving`
        its end.
        """
        wanted = np.clip(np.asarray(mu, np.float64), 0, self.total_mu)
        after = np.searchsorted(self.mu, wanted, side="right" if leaving else "left")
        after = after.clip(1, len(self.mu) - 1)
        step = self.mu[after] - self.mu[after - 1]
        share = np.full(wanted.shape, float(leaving))
        np.divide(wanted - self.mu[after - 1], step, out=share, where=step > 0)
        return after - 1 + share

    def _checked_places(self, places: ArrayLike) -> Floats:
        checked = frozen(places, "the places along a beam", (None,))
        if ((checked < 0) | (checked > len(self.mu) - 1)).any():
            raise InputError(f"the places along this beam run from 0 to {len(self.mu) - 1}")
        return checked

    @property
    def beam_on(self) -> Bools:
        """For each interval between control points, whether MU is delivered."""
        return self.mu[1:] > self.mu[:-1]

    @property
    def irradiated(self) -> Bools:
        """For each control point, whether MU is delivered just before or just after it."""
        return np.append(self.beam_on, False) | np.append(False, self.beam_on)

    @property
    def gantry_span_deg(self) -> float:
        """The range of the gantry angles from which MU are delivered."""
        angles = self.gantry_deg[self.irradiated] if self.total_mu else self.gantry_deg
        return float(np.ptp(angles))

    @property
    def is_arc(self) -> bool:
        """Whether MU are delivered over more than 1 degree of gantry angle, moving or in steps."""
        return self.gantry_span_deg > FIXED_GANTRY_DEG

    @property
    def is_dynamic(self) -> bool:
        """Whether a leaf, a jaw or the gantry moves with the beam on."""
        on = np.flatnonzero(self.beam_on)
        return bool((np.abs(self.axes(on + 1) - self.axes(on)) > STILL_MM).any())

    @property
    def leaf_count(self) -> int:
        """The number of leaves in both banks of all layers."""
        return self.layout.leaf_count

    def axes(self, points: Ints | slice = slice(None)) -> Floats:
        """Return every position as `[point, axis]`.

        The axes are each layer's left then right tips, the jaws along and then across the leaf
        travel (wide open if absent), and last the gantry.
        """
        gantry = self.gantry_deg[points, None]
        jaws = [
            np.tile(_ABSENT_JAWS_MM, (len(gantry), 1)) if pair is None else pair[points]
            for pair in self._jaws_along_across()
        ]
        banks = [bank[points] for layer in self.layers for bank in (layer.left_mm, layer.right_mm)]
        return np.concatenate([*banks, *jaws, gantry], axis=1)

    @property
    def layout(self) -> AxisLayout:
        """The names of the columns of `axes` and `all_axes`."""
        return AxisLayout(tuple(layer.pairs for layer in self.layers))

    def all_axes(self, points: Ints | slice = slice(None)) -> Floats:
        """Return `axes`, followed by the other angles of `Axis`: the collimator and the couch."""
        others = [self.angle_deg(axis)[points] for axis in ANGLE_SOURCES if axis != Axis.GANTRY]
        return np.column_stack([self.axes(points), *others])

    def angle_deg(self, axis: Axis) -> Floats:
        """Return the gantry, collimator or couch angle at each control point."""
        source = ANGLE_SOURCES[axis]
        path: Floats | None = getattr(self, source.path)
        if path is not None:
            return path
        assert source.fixed is not None
        return np.full(len(self.mu), float(getattr(self, source.fixed)))

    def with_axes(self, mu: Floats, axes: Floats, time_s: Floats | None = None) -> Self:
        """Return this beam with other control points, laid out as by `axes` or `all_axes`.

        An angle that `axes` has no column for, and a dose rate that varies, are carried over by MU.
        """
        layout = self.layout
        layers = tuple(
            replace(
                layer, left_mm=axes[:, layout.left_bank(k)], right_mm=axes[:, layout.right_bank(k)]
            )
            for k, layer in enumerate(self.layers)
        )
        along, across = axes[:, layout.jaws_along], axes[:, layout.jaws_across]
        x_jaws, y_jaws = (along, across) if self.leaf_axis == "x" else (across, along)
        rates = self.dose_rates_mu_min
        if rates is not None and not np.array_equal(mu, self.mu):
            rates = rates[np.maximum(np.searchsorted(self.mu, mu, side="right") - 1, 0)]
        return replace(
            self,
            mu=mu,
            layers=layers,
            x_jaws_mm=None if self.x_jaws_mm is None else x_jaws,
            y_jaws_mm=None if self.y_jaws_mm is None else y_jaws,
            time_s=time_s,
            dose_rates_mu_min=rates,
            **self._angle_fields(mu, axes),
        )

    def _angle_fields(self, mu: Floats, axes: Floats) -> dict[str, Any]:
        """Return the fields that hold the angles in `axes`. A constant one needs no path."""
        angles: dict[str, Any] = {}
        for axis, source in ANGLE_SOURCES.items():
            column = self.layout.column(axis)
            path = getattr(self, source.path)
            if column < axes.shape[1]:
                path = axes[:, column]
            elif path is not None and not np.array_equal(mu, self.mu):
                path = np.interp(mu, self.mu, path)
            angles[source.path] = path
            if source.fixed is not None and path is not None:
                angles[source.fixed] = wrapped_deg(float(path[0]))
                if np.ptp(path) == 0:
                    angles[source.path] = None
        return angles

    def leaf_at(self, axis: int) -> Leaf:
        """Name the leaf in that column of `axes`."""
        for number, layer in enumerate(self.layers, 1):
            if axis < 2 * layer.pairs:
                bank, pair = divmod(int(axis), layer.pairs)
                return Leaf(pair + 1, "right" if bank else "left", number)
            axis -= 2 * layer.pairs
        raise IndexError("that axis is not a leaf")

    def axis_of(self, leaf: Leaf) -> int:
        """Return the column of `axes` that holds the leaf."""
        if leaf.layer > len(self.layers) or leaf.pair > self.layers[leaf.layer - 1].pairs:
            pairs = " and ".join(str(layer.pairs) for layer in self.layers) or "no"
            raise InputError(f"there is no {leaf}: beam {self.number} has {pairs} leaf pairs")
        bank = self.layout.right_bank if leaf.bank == "right" else self.layout.left_bank
        return int(bank(leaf.layer - 1).start) + leaf.pair - 1

    def _jaws_along_across(self) -> tuple[Floats | None, Floats | None]:
        if self.leaf_axis == "x":
            return self.x_jaws_mm, self.y_jaws_mm
        return self.y_jaws_mm, self.x_jaws_mm


def _ascending(values: Floats, name: str, length: int | None) -> Floats:
    array = frozen(values, name, (length,))
    falls = np.flatnonzero(np.diff(array) < 0)
    if len(falls):
        raise InputError(f"{name} falls at control point {falls[0] + 1}")
    return array
