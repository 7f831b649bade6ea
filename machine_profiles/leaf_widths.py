"""A profile's leaf widths, such as "10x10, 40x5, 10x10", and the edges that they give."""

import re
from collections.abc import Sequence
from functools import cache

import numpy as np

from mlc_model.arrays import Floats, frozen

_SAME_EDGE_MM = 0.06
"""Plans may round leaf edges to 0.1 mm."""
_WIDTH_GROUP = re.compile(r"(?:(\d{1,3})\s*[x*\u00d7]\s*)?(\d+\.?\d*)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(
    r"(?<![\d.])(?P<count>\d+\s*[x*\u00d7]\s*)?(?P<whole>\d+),\d+(?=\s*(?:,|$))", re.IGNORECASE
)


def same_layers(first: Sequence[Floats], second: Sequence[Floats]) -> bool:
    """Return whether two lists of layers' edges describe the same leaves."""
    if len(first) != len(second):
        return False
    # Planning systems do not agree on which of two layers comes first.
    return all(any(_same_edges(edges, other) for other in first) for edges in second)


def _same_edges(first: Floats, second: Floats) -> bool:
    return len(first) == len(second) and bool(np.abs(first - second).max() <= _SAME_EDGE_MM)


def refuse_decimal_commas(widths: str) -> None:
    """Refuse "32x2,5", which would be read as 32 leaves of 2 mm and then one of 5 mm.

    A comma with no space is suspect after a count, or where other commas have a space. Real banks
    are symmetric, so widths that are symmetric as written, such as "65,27x10,65", stand.
    """
    is_spaced = re.search(r",\s", widths) is not None
    for match in _DECIMAL_COMMA.finditer(widths):
        if not (is_spaced or match["count"]):
            continue
        # A width such as "0,5" cannot be read at all.
        edges = edges_of(widths) if float(match["whole"]) else None
        if edges is None or not _same_edges(edges, -edges[::-1]):
            raise ValueError(
                f"'{match[0]}' seems to have a decimal comma. Write {match[0].replace(',', '.')}, "
                "or put a space after the comma if it parts two widths"
            )


@cache
def edges_of(widths: str) -> Floats:
    """Return centred edges for widths such as "10x10, 40x5, 10x10"."""
    each: list[float] = []
    for group in filter(None, map(str.strip, widths.split(","))):
        match = _WIDTH_GROUP.fullmatch(group)
        if not match or float(match[2]) <= 0 or int(match[1] or 1) == 0:
            raise ValueError(f"'{group}' should be a width, or a count and a width as in 40x5")
        each += [float(match[2])] * int(match[1] or 1)
    edges = np.concatenate(([0.0], np.cumsum(each)))
    return frozen(np.round(edges - edges[-1] / 2, 9), "the leaf edges", (None,))
