"""The decorator for compiled hot loops."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numba
from numba.extending import is_jitted, register_jitable

from mlc_model.compile_watch import while_compiling

if TYPE_CHECKING:
    from mlc_model.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

_caches: dict[Callable[..., Any], "KernelCache"] = {}


def kernel(function: Function) -> Function:
    """Compile on first call and keep the machine code on disk, if any folder can be written.

    Kernels release the GIL, so threads can run them side by side.
    """
    return _cached(function)


def vector_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered to fill the vector registers."""
    return _cached(function, fastmath={"reassoc"})


def in_place_kernel(function: Function) -> Function:
    """Like `kernel`, for one that creates no array and is called very often from other kernels.

    Numba then does not count references to its arguments. Unlike a `kernel_step`, it is compiled
    only once, however many kernels call it.
    """
    return _cached(function, **_if_known(_nrt=False))


def in_place_vector_kernel(function: Function) -> Function:
    """Like `in_place_kernel`, but sums may be reordered as in a `vector_kernel`."""
    return _cached(function, fastmath={"reassoc"}, **_if_known(_nrt=False))


def kernel_step(function: Function) -> Function:
    """Mark a step of a kernel, which is compiled into each kernel that calls it.

    Called from Python, it stays plain Python. A step may not create arrays: in return Numba does
    not count references to its arguments, which in a search costs more than the work itself.
    """
    options = _if_known(_nrt=False, forceinline=True)
    return cast(Function, register_jitable(error_model="numpy", **options)(function))


def long_kernel_step(function: Function) -> Function:
    """Like `kernel_step`, for one that only kernels call, and that is too long to force inline.

    In the simulator's control loop, inlining would take three seconds more to compile, to gain a
    tenth in speed.
    """
    options = _if_known(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def kernel_caches() -> dict[Callable[..., Any], "KernelCache"]:
    """Return the cache of each kernel that has been imported, and that has one."""
    return dict(_caches)


def on_compile(tell: Callable[[], None]) -> None:
    """Call `tell` whenever Numba compiles anything, or a kernel turns out not to be in the cache."""

    @contextlib.contextmanager
    def told() -> Iterator[None]:
        tell()
        yield

    while_compiling(told)
    # Numba's events also cover a user's own functions.
    with contextlib.suppress(ImportError, AttributeError, TypeError, ValueError):
        from numba.core import event

        class Listener(event.Listener):
            def on_start(self, _: object) -> None:
                tell()

            def on_end(self, _: object) -> None:
                """Numba requires this half of a listener too."""

        event.register("numba:compile", Listener())


def _cached(function: Function, **options: Any) -> Function:
    # No kernel is called through a C pointer, and the wrapper for that takes time to compile.
    options |= _if_known(no_cfunc_wrapper=True)
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    # With NUMBA_DISABLE_JIT the function comes back as it is, and there is nothing to keep.
    if is_jitted(dispatcher):
        try:
            from mlc_model.kernel_cache import KernelCache

            kept = KernelCache(dispatcher)
            kept.install()
            _caches[dispatcher] = kept
        except (ImportError, AttributeError):
            # Numba's own cache is no way out, since it would run old code after an upgrade.
            _warn_of_unknown_numba()
    return cast(Function, dispatcher)


@cache
def _warn_of_unknown_numba() -> None:
    warnings.warn(
        f"mlcsim cannot keep compiled code with Numba {numba.__version__}, so each run compiles it "
        "anew. Upgrade mlcsim, or install an older Numba",
        stacklevel=1,
    )


def _if_known(**options: bool) -> dict[str, Any]:
    """Return those of Numba's undocumented options that this version has. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}
