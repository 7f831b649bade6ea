"""The decorator for compiled hot loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first call and keep the machine code on disk, if any folder can be written.

    Kernels release the GIL, so threads can run them side by side.
    """
    return _compiled(function, {"nogil": True, "error_model": "numpy"})


def vector_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered to fill the vector registers."""
    return _compiled(function, {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc"}})


def _compiled(function: Function, settings: dict[str, Any]) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, **settings)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**settings)(function))


class _Compiling(event.Listener):
    def __init__(self, tell: Callable[[], None]) -> None:
        self._tell = tell

    def on_start(self, _: object) -> None:
        self._tell()

    def on_end(self, _: object) -> None:
        """Numba requires this half of a listener too."""


def on_compile(tell: Callable[[], None]) -> None:
    """Call `tell` whenever a kernel turns out not to be in the cache."""
    event.register("numba:compile", _Compiling(tell))
