"""A disk cache for compiled kernels that cannot go stale.

Numba builds a kernel's callees and constants into its machine code, but its own cache watches
only the file that holds the kernel. After an edit or an upgrade it would go on running old code.
Here a file is named by a digest of everything that went into it, so old code is never found.

This module uses Numba's private interfaces. If they change, kernels are compiled in every run.
"""

import contextlib
import gc
import os
import pickle
import sys
import time
import uuid
from collections.abc import Iterator
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import config, serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

from mlc_model.compile_watch import compiling
from mlc_model.file_lock import file_lock
from mlc_model.kernel_digest import code_digest, signature_digest

_SUFFIX = ".kernel"
_KEEP_UNUSED_S = 7 * 24 * 3600
"""Another checkout may share the folder, so other versions of a kernel are kept for a while."""

_LONGEST_WAIT_S = 60.0
"""A process that takes longer over a kernel may have been suspended, and is not waited for."""

_RUNS_WITHOUT_COMPILER = ("0.68.",)
"""The versions of Numba in which `refresh` adds symbols only for the runtime and for hashing."""


class KernelCache:
    """The machine code of one kernel, with a file for each version of it and each signature.

    There is no index, so two processes cannot mix the files up. One that needs a kernel while
    another is compiling it waits, and then loads it.
    """

    def __init__(self, dispatcher: Any) -> None:
        function = dispatcher.py_func
        self.name = f"{function.__module__}.{function.__name__}"
        self._dispatcher, self._compile = dispatcher, dispatcher.compile
        self._numbas_cache = dispatcher._cache
        self._source_folder = Path(function.__code__.co_filename).parent

    def install(self) -> None:
        """Take the place of the dispatcher's own cache, and watch over its compilations."""
        self._dispatcher._cache = self
        self._dispatcher.compile = self._compile_once

    @property
    def cache_path(self) -> Path | None:
        """The folder that takes new files, or None if none can be written."""
        folder = self._folders[-1]
        return folder if _is_writable(folder) else None

    def has_code(self) -> bool:
        """Return whether the kernel, as it is now, is stored for any signature."""
        pattern = f"{self.name}-{self._code_digest}-*{_SUFFIX}"
        return any(any(folder.glob(pattern)) for folder in self._folders)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the stored code for a signature, or None if Numba must compile it."""
        # The file may be cut short, or name an argument type that has moved.
        with contextlib.suppress(Exception):
            if path := self._stored(signature):
                stored = path.read_bytes()
                _prepare_to_run(stored, context)
                return CompileResult._rebuild(context, *pickle.loads(stored))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Write the file whole. A full disk costs only another compilation."""
        folder = self.cache_path
        if folder is None:
            return
        unfinished = folder / f"{uuid.uuid4().hex}.partial"
        with contextlib.suppress(Exception):
            # Such code holds addresses in this process.
            if not compiled.library.has_dynamic_globals:
                unfinished.write_bytes(serialize.dumps(compiled._reduce()))
                os.replace(unfinished, folder / self._file_name(signature))
            for path in folder.glob(f"{self.name}-*{_SUFFIX}"):
                is_old = time.time() - path.stat().st_mtime > _KEEP_UNUSED_S
                if is_old and self._code_digest not in path.name:
                    path.unlink()
        with contextlib.suppress(OSError):
            unfinished.unlink()

    def flush(self) -> None:
        """Forget every version; Numba calls this when asked to recompile."""
        if folder := self.cache_path:
            for path in folder.glob(f"{self.name}-*{_SUFFIX}"):
                path.unlink(missing_ok=True)

    def _compile_once(self, signature: Any, *others: Any, **options: Any) -> Any:
        """Do as the dispatcher's `compile`, which looks in the cache first, one process at a time."""
        load_or_compile = partial(self._compile, signature, *others, **options)
        try:
            if signature in self._dispatcher.overloads or self._stored(signature):
                return load_or_compile()
            # Numba's lock comes before the file's, or two threads could wait for each other.
            with compiling(), global_compiler_lock, _without_garbage_collection(), self._lock():
                return load_or_compile()
        except (AttributeError, TypeError):
            # This Numba uses a cache in some other way. A fault in the kernel is raised again.
            self._dispatcher._cache = self._numbas_cache
            return load_or_compile()

    def _lock(self) -> contextlib.AbstractContextManager[object]:
        if self.cache_path is None:
            return contextlib.nullcontext()
        return file_lock(self.cache_path / f"{self.name}.lock", _LONGEST_WAIT_S)

    @cached_property
    def _folders(self) -> tuple[Path, ...]:
        """The usual folder and, if that is read-only as in a shared install, the user's own."""
        # The files' names say all, so a folder that the user chose can serve every installation.
        chosen = config.CACHE_DIR
        usual = Path(chosen, "mlcsim") if chosen else self._source_folder / "__pycache__"
        if _is_writable(usual):
            return (usual,)
        return usual, Path(AppDirs(appname="numba", appauthor=False).user_cache_dir, "mlcsim")

    @cached_property
    def _code_digest(self) -> str:
        """It is taken at the first call, since a callee may be defined after its caller."""
        versions = (sys.version, numba.__version__, np.__version__)
        return code_digest(
            self._dispatcher, repr((versions, (config.BOUNDSCHECK, int(config.OPT))))
        )

    def _file_name(self, signature: Any) -> str:
        processor = repr(self._dispatcher.targetctx.codegen().magic_tuple())
        return f"{self.name}-{self._code_digest}-{signature_digest(signature, processor)}{_SUFFIX}"

    def _stored(self, signature: Any) -> Path | None:
        name = self._file_name(signature)
        return next((folder / name for folder in self._folders if (folder / name).is_file()), None)


def _prepare_to_run(stored: bytes, context: Any) -> None:
    """Give Numba the symbols that stored code calls.

    Numba's own way also loads its whole compiler, which takes a quarter of a short run. A missing
    symbol would end the process, so less is done only where it is known to be enough.
    """
    if numba.__version__.startswith(_RUNS_WITHOUT_COMPILER) and b"_numba_hashsecret" not in stored:
        rtsys.initialize(context)
    else:
        context.refresh()


@cache
def _is_writable(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Numba makes so many small objects that collecting takes an eighth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
