"""Array types, and the conversion that makes a value's arrays its own."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mlc_model.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def frozen(values: ArrayLike, name: str, shape: tuple[int | None, ...]) -> Floats:
    """Return finite floats of the given shape (None: any length) that cannot be written to."""
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a regular array of numbers") from None
    if array.ndim != len(shape) or any(
        want is not None and want != got for want, got in zip(shape, array.shape, strict=True)
    ):
        wanted = " x ".join("any" if n is None else str(n) for n in shape)
        raise InputError(f"{name} has shape {array.shape}; expected {wanted}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds a value that is not a finite number")
    if array.flags.writeable:
        array = array.copy()
        array.flags.writeable = False
    return array


def frozen_edges(values: ArrayLike, name: str, cells: int | None = None) -> Floats:
    """Return the strictly ascending edges of `cells` cells."""
    edges = frozen(values, name, (None if cells is None else cells + 1,))
    if len(edges) < 2 or (np.diff(edges) <= 0).any():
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
    return edges[np.concatenate(([True], np.diff(edges) > 1e-6))]


def runs(mask: Bools) -> list[tuple[int, int]]:
    """Return (start, stop) of each unbroken run of True."""
    steps = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(steps[::2], steps[1::2], strict=True))
