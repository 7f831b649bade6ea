"""The command `compile`."""

import os

import typer

from mlc_model.errors import InputError
from mlcsim.cli.terminal import progress_bar


def compile() -> None:
    """Compile all the fast loops now, on every core, so that no later command waits for them.

    Run it once after an install or an upgrade, as when building an image or a shared install. The
    code is kept beside the package, or under NUMBA_CACHE_DIR if that is set.
    """
    from mlcsim.workers.compiling import compile_all, every_kernel

    kernels = every_kernel()
    folders = {kernel.cache_path for kernel in kernels}
    if not folders or None in folders:
        raise InputError(
            "compiled code cannot be kept; set NUMBA_CACHE_DIR to a folder that you can write to, "
            "and leave NUMBA_DISABLE_JIT unset"
        )
    with progress_bar("compiling"):
        failed = compile_all(kernels)
    missing = [kernel.name for kernel in kernels if not kernel.has_code()]
    place = os.path.commonpath([str(folder) for folder in folders])
    print(f"{len(kernels) - len(missing)} of {len(kernels)} fast loops are compiled, under {place}")
    for sample in failed:
        print(f"failed: {sample}; to see why, run python -m mlcsim.workers.warm_up {sample}")
    if missing:
        print(f"left for their first use: {', '.join(missing)}")
    raise typer.Exit(1 if failed else 0)
