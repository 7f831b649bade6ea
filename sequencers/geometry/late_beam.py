"""Fitting a beam again in less time, for as long as the machine delivers it too late."""

from collections.abc import Callable
from typing import TypeVar

from mlc_model.errors import InputError

Made = TypeVar("Made")

LEAST_MOVING_S = 0.01
_DEEPENING = 1.5
"""Each try cuts this many times as deep as the last, so that there are few of them."""


def in_time(
    made: Made,
    again: Callable[[Made, float], Made],
    delivery_time_s: Callable[[Made], float],
    time_s: float,
    fixed_s: float,
    kept_share: float,
) -> Made:
    """Return `made`, or the first result of `again(last, shorter_s)` that takes at most `time_s`.

    A fit knows ramps, delays and carriage moves only by estimate. `fixed_s` is the part of the time
    that no fit can shorten. A try gets `kept_share` of the moving time that should just do.

    Raises:
        InputError: If even the shortest motion takes longer than `time_s`.
    """
    allowed_s = moving_s = max(time_s - fixed_s, LEAST_MOVING_S)
    depth = 1.0
    while (taken_s := delivery_time_s(made)) > time_s:
        if moving_s <= LEAST_MOVING_S:
            raise InputError(
                f"the time is {time_s:g} s, but on this machine even the shortest motion found "
                f"takes {taken_s:.2f} s; give more"
            )
        share = kept_share * allowed_s / (allowed_s + taken_s - time_s)
        moving_s = max(LEAST_MOVING_S, moving_s * share**depth)
        made, depth = again(made, fixed_s + moving_s), _DEEPENING * depth
    return made
