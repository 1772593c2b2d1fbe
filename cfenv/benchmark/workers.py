"""Running jobs in this process, in local workers or on a Dask cluster."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent import futures
from itertools import islice

import cloudpickle

from cfenv.benchmark.jobs import Done, Job
from cfenv.support.validation import missing_extra

_CONNECT_SECONDS, _PATIENCE_SECONDS = 10, 2
# A cluster gets this many jobs at a time, as it holds their outputs until they are fetched.
_AT_A_TIME = 256
# Jobs time themselves and seed global generators, so a process runs one at a time.
_ONE_AT_A_TIME = threading.Lock()

# What takes jobs, the errors by which it says that it has lost one, and what to do while waiting.
_Pool = tuple[futures.Executor, tuple[type[BaseException], ...], Callable[[], None]]


def as_they_finish(
    jobs: Mapping[int, Job], workers: int, scheduler: str | None
) -> Generator[tuple[int, Done]]:
    """Each job's number and output. Closing the generator stops the work."""
    if not jobs or (scheduler is None and workers == 1):
        yield from ((index, job.perform()) for index, job in jobs.items())
        return
    waiting, running = iter(jobs.items()), dict[futures.Future[Done], int]()
    most = min(workers, len(jobs)) if scheduler is None else _AT_A_TIME
    with _processes(most) if scheduler is None else _cluster(scheduler) as (pool, losses, idle):
        while True:
            for index, job in islice(waiting, most - len(running)):
                running[pool.submit(_perform, _pickled(job))] = index
            if not running:
                return
            ended, _ = futures.wait(running, _PATIENCE_SECONDS, futures.FIRST_COMPLETED)
            if not ended:
                idle()
            for future in ended:
                if future.cancelled() or isinstance(future.exception(), losses):
                    suspects = running.values() if scheduler is None else [running[future]]
                    raise ChildProcessError(
                        f"a worker died on {' or '.join(str(jobs[i]) for i in suspects)}: fix the "
                        "cause, such as a crash or a lack of memory, and run the same command again"
                    )
                yield running.pop(future), future.result()


def _pickled(job: Job) -> bytes:
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise ValueError(
            f"a policy cannot be sent to workers ({error}): give an SB3 model itself rather than a "
            "function around it, load models inside the factory, or run without workers"
        ) from error


def _perform(job: bytes) -> Done:
    with _ONE_AT_A_TIME:
        return cloudpickle.loads(job).perform()


@contextlib.contextmanager
def _processes(count: int) -> Iterator[_Pool]:
    import loky

    pool = loky.ProcessPoolExecutor(count, initializer=_end_with, initargs=(os.getpid(),))
    try:
        yield pool, (loky.BrokenProcessPool,), lambda: None
    finally:
        pool.shutdown(kill_workers=True)


def _end_with(parent: int) -> None:
    """Make a worker leave Ctrl-C to its parent, and end if that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_PATIENCE_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[_Pool]:
    try:
        import distributed
    except ModuleNotFoundError:
        raise missing_extra("scheduler", "cluster") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"scheduler is {address!r}, where no Dask scheduler answers ({error}): "
            "start one with `dask scheduler`, and give the address that it prints"
        ) from None
    had_workers = True

    def say_if_idle() -> None:
        nonlocal had_workers
        if not (has_workers := bool(client.nthreads())) and had_workers:
            message = f"waiting for a worker: start one with `dask worker {address}`"
            print(f"the scheduler has no workers, so this run is {message}", file=sys.stderr)
        had_workers = has_workers

    with client:
        yield client.get_executor(pure=False), (distributed.KilledWorker,), say_if_idle
