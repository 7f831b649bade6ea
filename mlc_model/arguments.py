"""Checking the numbers that callers pass, in whatever form NumPy or a file has left them.

A number is a Python or NumPy number, a Decimal, a Fraction, or an array that holds just one. Text
and True or False are mistakes, unless a check is told to be `lenient`.
"""

import math
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from mlc_model.errors import InputError


def plain(value: Any) -> Any:
    """Return any form of one number as an int, a float or a bool, and all else as it is."""
    if isinstance(value, Decimal | Fraction):
        return float(value)
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.size == 1 and array.dtype.kind in "biuf":
            return float(array.item()) if array.dtype.kind == "f" else array.item()
    return value


def checked_number(
    value: Any,
    name: str,
    lowest: float = -math.inf,
    highest: float = math.inf,
    *,
    above: bool = False,
    lenient: bool = False,
) -> float:
    """Return an argument as a finite float.

    Args:
        value: What the caller passed.
        name: What an error should call it.
        lowest, highest: The bounds, both included.
        above: Exclude `lowest` itself.
        lenient: Also take text such as "5", and True and False, where a release has taken them.

    Raises:
        InputError: If the value is no such number. The message starts with `name`.

    Examples:
        >>> checked_number(np.array(2), "pixel_mm", 0, above=True)
        2.0
    """
    found = _finite(value, lenient)
    if found is None or not lowest <= found <= highest or (above and found == lowest):
        raise _refusal(value, name, "a number", lowest, highest, above)
    return float(found)


def checked_whole(
    value: Any,
    name: str,
    lowest: float = -math.inf,
    highest: float = math.inf,
    *,
    lenient: bool = False,
) -> int:
    """Return an argument as an int. 5.0 is whole and 5.5 is not; see `checked_number`."""
    found = _finite(value, lenient)
    if found is None or not lowest <= found <= highest or found != int(found):
        raise _refusal(value, name, "a whole number", lowest, highest, above=False)
    return int(found)


def checked_switch(value: Any, name: str) -> bool:
    """Return any form of True, False, 1 or 0 as a bool. A text such as "no" is refused."""
    found = plain(value)
    if not isinstance(found, int | float) or found not in (0, 1):
        raise InputError(f"{name} is {value!r:.60}; give True or False")
    return bool(found)


def _finite(value: Any, lenient: bool) -> float | None:
    """Return a finite number, or None. An int stays one, so that a long seed keeps its digits."""
    # Every beam is checked as it is made, so the usual case is kept quick.
    if type(value) is float:
        return value if math.isfinite(value) else None
    found = plain(value)
    with suppress(ValueError, OverflowError):
        if lenient and isinstance(found, str | bool):
            found = float(found)
        if isinstance(found, int | float) and not isinstance(found, bool) and math.isfinite(found):
            return found
    return None


def _refusal(
    value: Any, name: str, kind: str, lowest: float, highest: float, above: bool
) -> InputError:
    low, high = (str(int(bound)) if bound % 1 == 0 else f"{bound:g}" for bound in (lowest, highest))
    if lowest == -math.inf:
        bounds = "" if highest == math.inf else f" of at most {high}"
    elif highest == math.inf:
        bounds = f" above {low}" if above else f" of {low} or more"
    else:
        bounds = f" above {low}, up to {high}" if above else f" from {low} to {high}"
    return InputError(f"{name} is {plain(value)!r:.60}; give {kind}{bounds}")
