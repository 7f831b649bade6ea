"""Holding one figure against its limit."""

from collections.abc import Iterator

ROUNDING = 1e-9
"""A figure that equals its limit must not miss it by the rounding of a sum."""


def above(what: str, value: float, limit: float | None, unit: str = "%") -> Iterator[str]:
    """Yield a sentence if a value is above its limit. None is no limit."""
    if limit is not None and value > limit + ROUNDING:
        yield f"{what} is {value:.3g}{unit}; the limit is {limit:g}{unit}"
