"""A thread pool whose tasks may hand out work of their own."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Abandoned(Exception):
    """Ends a task because another one failed, or the user interrupted."""


class Pool:
    """Runs tasks on `workers` threads.

    NumPy and the kernels release the GIL, so nothing is copied.
    """

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._local = threading.local()
        self._failure: BaseException | None = None
        self._executor = ThreadPoolExecutor(workers, initializer=self._mark_worker)

    def _mark_worker(self) -> None:
        self._local.inside = True

    def map(
        self, task: Callable[[Item], Result], items: Iterable[Item], most: int | None = None
    ) -> list[Result]:
        """`task` of each item, in order, with at `most` that many under way at once.

        Called from a task, it works through the items itself, and idle threads join in. The last
        large zone of a run therefore still uses every core.
        """
        items = list(items)
        results: list[Any] = [None] * len(items)
        queue, lock = enumerate(items), threading.Lock()

        def drain() -> None:
            try:
                while self._failure is None:
                    with lock:
                        entry = next(queue, None)
                    if entry is None:
                        return
                    results[entry[0]] = task(entry[1])
            except BaseException as error:
                self._failure = self._failure or error

        nested = getattr(self._local, "inside", False)
        threads = min(self.workers, len(items), max(1, self.workers if most is None else most))
        helpers = [self._executor.submit(drain) for _ in range(threads - nested)]
        if nested:
            drain()
            helpers = [helper for helper in helpers if not helper.cancel()]
        try:
            wait(helpers)
        except KeyboardInterrupt as interrupt:
            self._failure = interrupt
        if self._failure is not None:
            raise _Abandoned if nested else self._failure
        return results

    def both(self, first: Callable[[], Item], second: Callable[[], Result]) -> tuple[Item, Result]:
        """Two different tasks side by side."""
        tasks: list[Callable[[], Any]] = [first, second]
        one, other = self.map(lambda task: task(), tasks)
        return one, other

    def close(self) -> None:
        self._executor.shutdown()


def usable_cores() -> int:
    """The cores that this process may use, within any container quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        with open("/sys/fs/cgroup/cpu.max") as file:
            quota, period = map(int, file.read().split())
    except (OSError, ValueError):
        return cores or 1
    return max(1, min(cores or 1, -(-quota // period)))
