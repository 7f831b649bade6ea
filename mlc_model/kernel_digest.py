"""Digests of everything that goes into a kernel's machine code."""

import dis
import hashlib
from collections.abc import Callable, Iterator
from enum import Enum
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted

_LIBRARIES = ("builtins", "math", "numba", "numpy")
"""What comes from these is covered by their version numbers."""


def code_digest(kernel: Any, compiler: str) -> str:
    """Return a digest of a kernel, of each kernel and constant that it uses, and of `compiler`."""
    return _digest([compiler, *_ingredients(kernel, set())])


def signature_digest(signature: Any, processor: str) -> str:
    """Return a digest of the types of a kernel's arguments, and of `processor`."""
    return _digest([processor, *map(_describe_type, signature)])


def _ingredients(value: Any, seen: set[int]) -> Iterator[str]:
    """Yield text that changes whenever the machine code made from `value` would."""
    if is_jitted(value):
        options = {
            key: sorted(setting) if isinstance(setting, set) else setting
            for key, setting in value.targetoptions.items()
        }
        yield repr(sorted(options.items()))
        yield from _ingredients(value.py_func, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif callable(value) and str(getattr(value, "__module__", "")).split(".")[0] in _LIBRARIES:
        yield f"{value.__module__}.{value.__name__}"
    elif isinstance(value, FunctionType):
        yield f"{value.__module__}.{value.__qualname__}"
        if id(value) not in seen:
            seen.add(id(value))
            yield from _function_ingredients(value, seen)
    elif isinstance(value, type):
        yield _describe_class(value)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, tuple):
        yield f"{_describe_class(type(value))} of {len(value)}"
        for item in value:
            yield from _ingredients(item, seen)
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()} {value.co_names} {value.co_varnames} {value.co_argcount}"
        yield from _ingredients(value.co_consts, seen)
    else:
        yield repr(value)


def _function_ingredients(function: Callable[..., Any], seen: set[int]) -> Iterator[str]:
    """Yield a function's own code, and then every callee and constant that it names."""
    yield from _ingredients(function.__code__, seen)
    yield from _ingredients(function.__defaults__, seen)
    for cell in function.__closure__ or ():
        yield from _ingredients(cell.cell_contents, seen)
    for value in _globals_read(function.__code__, function.__globals__):
        yield from _ingredients(value, seen)


def _globals_read(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """Yield each global that the code reads, following `module.name` into the module."""
    value = None
    for is_global, name in _names_loaded(code):
        if is_global:
            value = namespace.get(name)
            yield value
        elif isinstance(value, ModuleType):
            value = getattr(value, name, None)
            yield value
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_read(constant, namespace)


@cache
def _names_loaded(code: CodeType) -> list[tuple[bool, str]]:
    """Return (True, name) for each global that is loaded, and then (False, name) for its attributes.

    Many kernels share their steps, and taking code apart is slow.
    """
    names, follows_global = [], False
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            names.append((True, instruction.argval))
            follows_global = True
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and follows_global:
            names.append((False, instruction.argval))
        elif instruction.opname != "EXTENDED_ARG":
            follows_global = False
    return names


def _describe_class(kind: type) -> str:
    """Return a class's name, with the members of an enumeration or the fields of a record."""
    if issubclass(kind, Enum):
        content = repr(list(kind.__members__.items()))
    else:
        content = repr((getattr(kind, "_fields", ()), getattr(kind, "_field_defaults", {})))
    return f"{kind.__module__}.{kind.__qualname__} {content}"


def _describe_type(numba_type: Any) -> str:
    """Return an argument's type. Numba's own name for a record leaves out the order of its fields."""
    parts = [str(numba_type)]
    if hasattr(numba_type, "instance_class"):
        parts.append(_describe_class(numba_type.instance_class))
    if hasattr(numba_type, "dispatcher"):
        parts = list(_ingredients(numba_type.dispatcher, set()))
    parts += map(_describe_type, getattr(numba_type, "types", ()))
    return " ".join(parts)


def _digest(texts: list[str]) -> str:
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:20]
