"""A field cut into strips along the leaves, each open only where all that covers it is open.

One rule gives tongue and groove, two layers and the jaws: a strip is open from the greatest left
tip to the least right tip of the pairs over it. Transmission adds further strips, which count the
leaves of one layer or of none.
"""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from mlc_model.arrays import Floats, Ints, centres, merged_edges
from mlc_model.axes import Axis
from sequencers.direct.field import Field
from sequencers.direct.pixels import PixelLine

_TRACKING_STRIP_MM = 2.5
"""Where a jaw moves across the leaves, strips are cut at least this finely."""

_JawRanges = tuple[tuple[float, float], tuple[float, float]]
"""The least and greatest position of the lower Y jaw, and of the upper."""


class FieldStrips(NamedTuple):
    """The strips of a field, and the openings that they are exposed through.

    Openings are numbered: first the fitted pairs, then the X jaws, and then one for each row of
    `overlaps`, which is the overlap of the two earlier openings that it names. A strip lies between
    `sides_mm[strip]` and is exposed through `opening[strip]`. One MU through it gives
    `profile[strip, pixel]` across the leaves, which is zero outside `pixel_range[strip]`. Before
    the blur, that is `gain[strip]` between its sides.
    """

    overlaps: Ints
    opening: Ints
    sides_mm: Floats
    profile: Floats
    pixel_range: Ints
    gain: Floats


def cut_into_strips(field: Field, jaws_mm: Floats, pixels: PixelLine) -> FieldStrips:
    """Return the strips of a field whose jaws stand at `jaws_mm[point]`. Do not change them."""
    across_mm = jaws_mm[:, [Axis.LOWER_JAW, Axis.UPPER_JAW]].clip(*pixels.usable_mm)
    lower, upper = ((float(jaw.min()), float(jaw.max())) for jaw in across_mm.T)
    return _strips(field, (lower, upper), pixels)


@lru_cache(maxsize=8)
def _strips(field: Field, jaw_ranges_mm: _JawRanges, pixels: PixelLine) -> FieldStrips:
    """Cached, since every stage of a fit asks for the same strips."""
    transmission = field.machine.mlc.transmission
    layers = range(len(field.fitted))
    overlaps = _Overlaps(field.pairs + 1)
    openings, sides, gains = [], [], []
    # A layer passes `transmission` everywhere and the rest through its opening. Multiplied out,
    # that is one term for each choice of the layers that count as opaque.
    for is_opaque in product((True, False), repeat=len(layers)):
        opaque = [layer for layer in layers if is_opaque[layer]]
        gain = (1 - transmission) ** len(opaque) * transmission ** (len(layers) - len(opaque))
        if gain == 0:
            continue
        # What passes through a shut layer is too faint for its tongue and groove to matter.
        half_tongue_mm = field.machine.mlc.tongue_groove_mm / 2 if all(is_opaque) else 0.0
        cuts = _cuts(field, opaque, half_tongue_mm, jaw_ranges_mm)
        for strip, middle_mm in enumerate(centres(cuts)):
            pairs = [_pairs_over(field, layer, middle_mm, half_tongue_mm) for layer in opaque]
            if all(pairs):
                by_layer = [overlaps.of(each) for each in pairs]
                openings.append(overlaps.of([*by_layer, field.pairs]))
                sides.append(cuts[strip : strip + 2])
                gains.append(gain)
    sides_mm = np.array(sides).reshape(-1, 2)
    profile = pixels.blurred_bands(sides_mm[:, 0], sides_mm[:, 1])
    reached = profile > 1e-9
    pixel_range = np.column_stack(
        (reached.argmax(axis=1), pixels.size - reached[:, ::-1].argmax(axis=1))
    )
    opening, strip_gains = np.array(openings, np.int64), np.array(gains)
    profile *= strip_gains[:, None]
    return FieldStrips(overlaps.table(), opening, sides_mm, profile, pixel_range, strip_gains)


def _cuts(
    field: Field, layers: list[int], half_tongue_mm: float, jaw_ranges_mm: _JawRanges
) -> Floats:
    """Return the sides of the strips: at each leaf's edge, and wherever a Y jaw stands."""
    cuts = []
    for least_mm, greatest_mm in jaw_ranges_mm:
        parts = int(np.ceil((greatest_mm - least_mm) / _TRACKING_STRIP_MM))
        cuts.append(np.linspace(least_mm, greatest_mm, parts + 1))
    for layer in layers:
        edges = field.layer_edges_mm[layer]
        cuts += [edges[[0, -1]], edges[1:-1] - half_tongue_mm, edges[1:-1] + half_tongue_mm]
    return merged_edges(np.concatenate(cuts).clip(np.min(jaw_ranges_mm), np.max(jaw_ranges_mm)))


def _pairs_over(field: Field, layer: int, y_mm: float, half_tongue_mm: float) -> list[int]:
    """Return the fitted pairs that cover a position: two in a tongue, none where it is shut."""
    edges, fitted = field.layer_edges_mm[layer], field.fitted[layer]
    if not edges[0] < y_mm < edges[-1]:
        return []
    reach_mm = [y_mm - half_tongue_mm, y_mm + half_tongue_mm]
    pairs = np.searchsorted(edges[1:-1], reach_mm).tolist()
    if field.machine.jaws.y:
        # Behind a jaw, the pair beside the last fitted one moves with it.
        pairs = [min(max(pair, fitted.start), fitted.stop - 1) for pair in pairs]
    if not all(pair in fitted for pair in pairs):
        return []
    return sorted({field.columns(layer).start + pair - fitted.start for pair in pairs})


class _Overlaps:
    """Numbers the overlaps of openings, each only once."""

    def __init__(self, first_number: int) -> None:
        self._first_number = first_number
        self._numbers: dict[tuple[int, int], int] = {}

    def of(self, openings: list[int]) -> int:
        """Return the number of the opening that is common to all those given."""
        common = openings[0]
        for other in openings[1:]:
            next_number = self._first_number + len(self._numbers)
            common = self._numbers.setdefault((common, other), next_number)
        return common

    def table(self) -> Ints:
        """Return `[overlap, 2]`: the two openings of each overlap, in the order of their numbers."""
        return np.array(list(self._numbers), np.int64).reshape(-1, 2)
