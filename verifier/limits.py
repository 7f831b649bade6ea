"""Holding one figure against its limit."""

from collections.abc import Iterator

ROUNDING = 1e-9
"""A figure that equals its limit must not miss it by the rounding of a sum."""

_USUAL_DIGITS, _MOST_DIGITS = 3, 12


def above(what: str, value: float, limit: float | None, unit: str = "%") -> Iterator[str]:
    """Yield a sentence if a value is above its limit. None is no limit."""
    if limit is not None and value > limit + ROUNDING:
        yield f"{what} is {beside_limit(value, limit, unit)}"


def beside_limit(value: float, limit: float, unit: str, place: str = "") -> str:
    """Return a value and the limit that it is above, with enough digits to tell them apart."""
    digits = max(_USUAL_DIGITS, len(f"{value:.0f}"))
    while digits < _MOST_DIGITS and float(f"{value:.{digits}g}") <= limit:
        digits += 1
    return f"{value:.{digits}g}{unit}{place}; the limit is {limit:g}{unit}"
