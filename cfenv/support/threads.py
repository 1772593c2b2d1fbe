"""Threads for the vector environment. The kernels release the GIL, so threads fill all cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def available_cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Threads:
    """A pool that survives fork, deepcopy and pickle by starting afresh."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._pool: ThreadPoolExecutor | None = None
        self._blas: Any = None
        self._owner = 0

    def run(self, work: Callable[[slice], None], parts: list[slice]) -> None:
        """Call `work` on every part. The calling thread takes its share."""
        pending = iter(parts)

        def drain() -> None:
            for part in pending:
                work(part)

        if self._count == 1:
            drain()
            return
        if self._pool is None or self._owner != os.getpid():
            self._pool, self._owner = ThreadPoolExecutor(self._count - 1), os.getpid()
            self._blas = ThreadpoolController().select(user_api="blas")
        with self._blas.limit(limits=1):
            futures = [self._pool.submit(drain) for _ in range(self._count - 1)]
            try:
                drain()
            finally:
                wait(futures)
        for future in futures:
            future.result()

    def close(self) -> None:
        """End the threads."""
        if self._pool is not None and self._owner == os.getpid():
            self._pool.shutdown()
        self._pool = None

    def __reduce__(self) -> tuple[object, ...]:
        return Threads, (self._count,)


# One pool of each size, for work that has no object to keep its own.
shared_threads = cache(Threads)
