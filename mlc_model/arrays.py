"""Array types, and the conversion that makes a value's arrays its own."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mlc_model.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def frozen(values: ArrayLike, name: str, shape: tuple[int | None, ...]) -> Floats:
    """Return the values as floats that cannot be written to. A writeable array is copied.

    Args:
        values: Anything that NumPy takes for an array.
        name: What an error should call the values.
        shape: The length of each axis, or None where any will do.

    Raises:
        InputError: If the values are not finite numbers, or have another shape.
    """
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a regular array of numbers") from None
    if not _fits(array.shape, shape):
        wanted = " x ".join("any" if n is None else str(n) for n in shape)
        raise InputError(f"{name} has shape {array.shape}; expected {wanted}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds a value that is not a finite number")
    if array.flags.writeable:
        array = array.copy()
        array.flags.writeable = False
    return array


def _fits(shape: tuple[int, ...], wanted: tuple[int | None, ...]) -> bool:
    if len(shape) != len(wanted):
        return False
    # Every value is checked by this, and `all` with a generator takes twice as long.
    for length, actual in zip(wanted, shape, strict=True):
        if length is not None and length != actual:
            return False
    return True


def frozen_edges(values: ArrayLike, name: str, cells: int | None = None) -> Floats:
    """Return the edges of `cells` cells, or of any number of them, as `frozen` does.

    Raises:
        InputError: Also if there are fewer than two edges, or they do not strictly ascend.
    """
    edges = frozen(values, name, (None if cells is None else cells + 1,))
    if len(edges) < 2 or (edges[1:] <= edges[:-1]).any():
        raise InputError(f"{name} must hold two or more ascending positions")
    return edges


def assign(value: object, **fields: Any) -> None:
    """Set fields of a frozen dataclass, from its own `__post_init__`."""
    for name, content in fields.items():
        object.__setattr__(value, name, content)


def centres(edges: Floats) -> Floats:
    """Return the middle of each cell."""
    return (edges[:-1] + edges[1:]) / 2


def merged_edges(*edge_sets: ArrayLike) -> Floats:
    """Return the sorted union of positions, taking those within a nanometre for one."""
    edges = np.sort(np.concatenate([np.asarray(edges, np.float64) for edges in edge_sets]))
    return edges[np.concatenate(([True], edges[1:] - edges[:-1] > 1e-6))]


def runs(mask: Bools) -> list[tuple[int, int]]:
    """Return (start, stop) of each unbroken run of True."""
    # With False on either side, the changes are by turns the start and the stop of a run.
    changes = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(changes[::2], changes[1::2], strict=True))


def at_places(values: Floats, places: Floats, axis: int = 0) -> Floats:
    """Return values at fractional indices along an axis: 1.5 is halfway from item 1 to item 2.

    At a whole index the result is that very item, with no rounding.
    """
    before = places.astype(np.int64)
    result = values.take(before, axis=axis)
    between = np.flatnonzero(places > before)
    last = np.moveaxis(result, axis, -1)
    following = np.moveaxis(values.take(before[between] + 1, axis=axis), axis, -1)
    last[..., between] += (following - last[..., between]) * (places - before)[between]
    return result
