"""What the maker of a linac calls a leaf, so that a physicist or an engineer can find it.

mlcsim names a leaf as DICOM places it: left or right, with pair 1 at the most negative y. Varian
calls the right bank A and the left bank B, and counts the pairs the same way. Elekta's logs call
the right bank Y1 and the left bank Y2, and count the pairs from the other end.
"""

from collections.abc import Mapping
from functools import lru_cache
from types import MappingProxyType

import numpy as np

from mlc_model.plan import Beam, Leaf

VARIAN, ELEKTA = "Varian", "Elekta"

_HALCYON_LAYERS = {28: "distal", 29: "proximal"}
"""The layers of a Halcyon or Ethos, by their number of pairs."""

_VARIAN_120_WIDTHS_MM = (
    np.repeat([10.0, 5.0, 10.0], [10, 40, 10]),
    np.repeat([5.0, 2.5, 5.0], [14, 32, 14]),
)
_ELEKTA_PAIRS = (40, 80)


def leaf_name(beam: Beam, leaf: Leaf | int, maker: str = "") -> str:
    """Return a leaf's name for a message, with its maker's name for it if that is known.

    Args:
        beam: A beam that has the leaf.
        leaf: The leaf, or its column in `Beam.axes`.
        maker: The linac's maker. Without it, only leaves that Varian alone builds get a second
            name: 80 pairs of 5 mm may be Elekta's or Siemens's.

    Examples:
        >>> from mlc_model.plan import Layer
        >>> tips = np.zeros((2, 80))
        >>> beam = Beam([0, 1], (Layer(np.linspace(-200, 200, 81), tips, tips),))
        >>> leaf_name(beam, Leaf(28, "left"), ELEKTA)
        'left leaf 28 (Y2 leaf 53)'
    """
    if not isinstance(leaf, Leaf):
        leaf = beam.leaf_at(leaf)
    theirs = vendor_name(beam, leaf, maker)
    return f"{leaf} ({theirs})" if theirs else str(leaf)


def vendor_name(beam: Beam, leaf: Leaf | int, maker: str = "") -> str:
    """Return the maker's name alone, such as "B28", or "". The arguments are those of `leaf_name`."""
    if not isinstance(leaf, Leaf):
        leaf = beam.leaf_at(leaf)
    return vendor_names(beam, maker).get(leaf, "")


def vendor_names(beam: Beam, maker: str = "") -> Mapping[Leaf, str]:
    """Return `vendor_name` of every leaf, in the order of `Beam.axes`."""
    maker = maker.strip() or _maker_by_leaves(beam)
    return _vendor_names(beam.layout.pairs, beam.leaf_axis, maker.lower())


@lru_cache(16)
def _vendor_names(layers: tuple[int, ...], leaf_axis: str, maker: str) -> Mapping[Leaf, str]:
    def name(leaf: Leaf, pairs: int) -> str:
        if maker.startswith(VARIAN.lower()):
            in_bank = f"{'A' if leaf.bank == 'right' else 'B'}{leaf.pair}"
            if len(layers) == 1:
                return in_bank
            return f"{_HALCYON_LAYERS[pairs]} {in_bank}" if pairs in _HALCYON_LAYERS else ""
        # Leaves along y are not in the axes in which Elekta's numbering is known.
        if maker.startswith(ELEKTA.lower()) and pairs in _ELEKTA_PAIRS and leaf_axis == "x":
            return f"{'Y1' if leaf.bank == 'right' else 'Y2'} leaf {pairs + 1 - leaf.pair}"
        return ""

    names = {}
    for layer, pairs in enumerate(layers, 1):
        for bank in ("left", "right"):
            for pair in range(1, pairs + 1):
                leaf = Leaf(pair, bank, layer)
                names[leaf] = name(leaf, pairs)
    return MappingProxyType(names)


def _maker_by_leaves(beam: Beam) -> str:
    """Return Varian for the leaves of a Millennium 120, an HD 120 or a Halcyon, and otherwise ""."""
    if sorted(beam.layout.pairs) == sorted(_HALCYON_LAYERS):
        return VARIAN
    if beam.layout.pairs == (60,):
        widths_mm = np.diff(beam.layers[0].edges_mm)
        if any(np.allclose(widths_mm, known, atol=0.15) for known in _VARIAN_120_WIDTHS_MM):
            return VARIAN
    return ""
