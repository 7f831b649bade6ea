"""Doing one job for each of many items, in worker processes that may die at any time."""

import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any, Protocol, TypeVar

from mlc_model.cores import usable_cores
from mlc_model.progress import report_progress, watched_by
from mlcsim.workers.processes import follow_parent, process_context

Item = TypeVar("Item")
Result = TypeVar("Result")
Batch = tuple[list[Any], float]
"""The results of some items, and the seconds that they took."""

_BATCH_S = 0.3
_LARGEST_BATCH = 50

_DONE_HERE = 2
"""`in_parallel` does this many items itself, so that its workers start with the kernels loaded."""

_LEAST_ITEMS_PER_WORKER = 4
"""For fewer, starting a process takes longer than it saves."""

_work: Callable[[Any], Any]
"""A worker's function. It is sent once, since it may carry a whole library of plans."""


class Pool(Protocol):
    """Workers that all apply one function, to `slots` batches of items at a time."""

    slots: int

    def submit(self, items: list[Any]) -> Future[Batch]:
        """Start `timed_batch` on the items. RuntimeError means that a worker has died."""

    def recover(self) -> None:
        """Get ready for more work after a worker has died."""

    def close(self) -> None:
        """Abandon any work that is left."""


class LocalPool:
    """Processes on this computer that apply `work`: that many, or one for each core."""

    def __init__(self, work: Callable[[Any], Any], workers: int | None) -> None:
        self.slots = workers or usable_cores()
        self._work = work
        self._executor = self._started()

    def submit(self, items: list[Any]) -> Future[Batch]:
        """Hand the items to the next free process."""
        return self._executor.submit(_in_worker, items)

    def recover(self) -> None:
        """Start new processes, since one death breaks the whole executor."""
        self.close()
        self._executor = self._started()

    def close(self) -> None:
        """End the processes, even in the middle of an item."""
        # The executor has no public way to stop work that is under way.
        for process in list((self._executor._processes or {}).values()):
            process.kill()
        self._executor.shutdown(cancel_futures=True)

    def _started(self) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(self.slots, process_context(), _start_worker, (self._work,))


def timed_batch(work: Callable[[Item], Result], items: list[Item]) -> Batch:
    """Apply `work` to each item. This is what a pool's worker does."""
    started_s = time.perf_counter()
    results = [_quietly(work, item) for item in items]
    return results, time.perf_counter() - started_s


def as_finished(
    items: Iterator[Item], pool: Pool, if_lost: Callable[[Item, Exception], Result]
) -> Iterator[tuple[Item, Result]]:
    """Yield each item with its result, in the order in which they finish.

    Quick items go in batches. When a worker dies or raises, the items that may have been on it are
    tried again one at a time. One that fails then too gets `if_lost(item, error)` as its result.
    """
    pending: dict[Future[Batch], list[Item]] = {}
    batch_size = 1
    while True:
        suspects = _top_up(pending, items, batch_size, pool)
        if not (pending or suspects):
            return
        done = wait(pending, return_when=FIRST_COMPLETED).done
        if suspects or any(map(_was_lost, done)):
            done = wait(pending).done
        for future in done:
            batch = pending.pop(future)
            if _was_lost(future):
                suspects += batch
                continue
            results, seconds = future.result()
            fitting = int(_BATCH_S * len(batch) / max(seconds, 1e-9))
            batch_size = max(1, min(2 * batch_size, _LARGEST_BATCH, fitting))
            yield from zip(batch, results, strict=True)
        if suspects:
            pool.recover()
        for item in suspects:
            yield item, _alone(item, pool, if_lost)


def in_parallel(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    workers: int | None,
    if_lost: Callable[[Item, Exception], Result],
    progress: bool = True,
) -> Iterator[Result]:
    """Yield `work(item)` for each item, in order. A few items are done without any worker.

    Args:
        work: The job. Where processes are not forked, it must be one that can be pickled.
        items: What to do it for.
        workers: The number of processes; by default as many as the cores and the items warrant.
        if_lost: Gives the result of an item that killed its worker, or raised in it, twice.
        progress: Whether to report the share of the items that is done.
    """
    if workers is None:
        workers = min(usable_cores(), len(items) // _LEAST_ITEMS_PER_WORKER)
    workers = min(workers, len(items) - _DONE_HERE)
    for done, result in enumerate(_in_order(work, items, workers, if_lost), 1):
        if progress:
            report_progress(done / len(items))
        yield result


def _in_order(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    workers: int,
    if_lost: Callable[[Item, Exception], Result],
) -> Iterator[Result]:
    due = _DONE_HERE if workers > 1 else len(items)
    for item in items[:due]:
        yield _quietly(work, item)
    if workers <= 1:
        return
    numbered = islice(enumerate(items), due, None)
    early: dict[int, Result] = {}
    with closing(LocalPool(partial(_without_number, work), workers)) as pool:
        for (number, _), result in as_finished(numbered, pool, partial(_without_number, if_lost)):
            early[number] = result
            while due in early:
                yield early.pop(due)
                due += 1


def _without_number(
    function: Callable[..., Result], numbered: tuple[int, Any], *rest: Any
) -> Result:
    return function(numbered[1], *rest)


def _top_up(
    pending: dict[Future[Batch], list[Item]], items: Iterator[Item], batch_size: int, pool: Pool
) -> list[Item]:
    """Submit batches until each worker has one in hand and one waiting. Return any that is refused."""
    while len(pending) < 2 * pool.slots and (batch := list(islice(items, batch_size))):
        try:
            pending[pool.submit(batch)] = batch
        except RuntimeError:
            return batch
    return []


def _was_lost(future: Future[Batch]) -> bool:
    return future.cancelled() or future.exception() is not None


def _alone(item: Item, pool: Pool, if_lost: Callable[[Item, Exception], Result]) -> Result:
    try:
        results: list[Result] = pool.submit([item]).result()[0]
    except Exception as error:
        pool.recover()
        return if_lost(item, error)
    return results[0]


def _quietly(work: Callable[[Item], Result], item: Item) -> Result:
    """Do one item without letting its own progress pass for that of the whole."""
    with watched_by(lambda _: None):
        return work(item)


def _start_worker(work: Callable[[Any], Any]) -> None:
    global _work
    _work = work
    follow_parent()
    # A forked worker inherits the parent's handler, which is meant for the whole command.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # A progress bar routes messages through a lock, which it may have held at the fork.
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__


def _in_worker(items: list[Any]) -> Batch:
    return timed_batch(_work, items)
