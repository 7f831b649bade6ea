"""Handing a study's runs to a Dask cluster."""

from concurrent.futures import Future

import mlcsim
from mlc_model.errors import InputError
from mlcsim.study.run import Cell, execute
from mlcsim.workers.pool import Batch, timed_batch

_CONNECT_S = 15


class DaskPool:
    """The workers of a Dask cluster, which must all have this version of mlcsim."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                '--scheduler needs Dask; install it with: pip install "dask[distributed]"'
            ) from None
        try:
            self._client = Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"there is no Dask scheduler at {address} ({error}); check the address"
            ) from None
        try:
            self._client.wait_for_workers(1, timeout=4 * _CONNECT_S)
            versions = set(self._client.run(lambda: __import__("mlcsim").__version__).values())
        except (TimeoutError, ImportError):
            versions = set()
        if versions != {mlcsim.__version__}:
            self.close()
            raise InputError(
                f"the cluster at {address} needs workers that all have mlcsim {mlcsim.__version__}"
            )
        self.slots = sum(self._client.nthreads().values())
        self._executor = self._client.get_executor(pure=False)

    def submit(self, items: list[Cell]) -> Future[Batch]:
        """Hand some runs to the next free worker."""
        return self._executor.submit(timed_batch, execute, items)

    def recover(self) -> None:
        """The scheduler looks after its own workers."""

    def close(self) -> None:
        """Leave the cluster running."""
        self._client.close()
