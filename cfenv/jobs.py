"""Long work as small jobs: run here, in processes or on Dask, and saved as each one ends."""

import contextlib
import hashlib
import json
import multiprocessing
import os
import shutil
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, TypeAlias

import cloudpickle
from threadpoolctl import threadpool_limits

import cfenv
from cfenv.io.files import write_text
from cfenv.progress import progress_bar
from cfenv.validation import missing_extra, whole_number

# A job takes no arguments and returns what JSON can hold.
Job: TypeAlias = Callable[[], Any]

JOURNAL_VERSION = 1
_CONNECT_SECONDS = 10
# Jobs time themselves and seed global generators, so a process runs one at a time.
_ONE_AT_A_TIME = threading.Lock()


class Journal:
    """The finished jobs of one run, in a hidden folder named after all that defines the run."""

    def __init__(self, folder: Path, definition: Any) -> None:
        text = json.dumps([JOURNAL_VERSION, cfenv.__version__, definition], sort_keys=True)
        self._folder = folder / ".progress" / hashlib.sha256(text.encode()).hexdigest()[:16]

    def read(self, count: int) -> dict[int, Any]:
        """The outputs saved so far, by job. A damaged one is done again."""
        self._folder.mkdir(parents=True, exist_ok=True)
        outputs = {}
        for index in range(count):
            with contextlib.suppress(FileNotFoundError, ValueError):
                outputs[index] = json.loads((self._folder / f"{index}.json").read_bytes())
        return outputs

    def write(self, index: int, output: Any) -> None:
        """Save one job's output."""
        write_text(self._folder / f"{index}.json", json.dumps(output))

    def holds(self, count: int) -> bool:
        """Whether the run has begun, and all its `count` jobs are saved."""
        saved = ((self._folder / f"{index}.json").exists() for index in range(count))
        return self._folder.is_dir() and all(saved)

    def remove(self) -> None:
        """Forget the run, once its results are written."""
        shutil.rmtree(self._folder, ignore_errors=True)
        with contextlib.suppress(OSError):
            self._folder.parent.rmdir()


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Hold BLAS and torch to one thread: workers must not oversubscribe, nor timings differ."""
    torch = sys.modules.get("torch")
    with contextlib.ExitStack() as stack:
        if torch is not None:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(threadpool_limits(1))
        yield


def run_jobs(
    jobs: Sequence[Job],
    title: str,
    journal: Journal | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
) -> list[Any]:
    """Each job's output, in order. Jobs that `journal` holds are not run again."""
    if whole_number("workers", workers, 1) > 1 and scheduler is not None:
        raise ValueError(f"workers is {workers} and scheduler is {scheduler!r}: give only one")
    outputs = {} if journal is None else journal.read(len(jobs))
    pending = {index: job for index, job in enumerate(jobs) if index not in outputs}
    if scheduler is not None:
        finished = _on_cluster(pending, scheduler)
    elif workers > 1 and len(pending) > 1:
        finished = _in_processes(pending, min(workers, len(pending)))
    else:
        finished = ((index, job()) for index, job in pending.items())
    with (
        progress_bar(title, len(jobs), len(outputs), progress) as advance,
        contextlib.closing(finished),
    ):
        for index, output in finished:
            outputs[index] = output
            if journal is not None:
                journal.write(index, output)
            advance(str(jobs[index]))
    return [outputs[index] for index in range(len(jobs))]


def _run_pickled(job: bytes) -> Any:
    with _ONE_AT_A_TIME:
        return cloudpickle.loads(job)()


def _end_with_parent() -> None:
    """A killed run must leave no workers behind."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _in_processes(jobs: dict[int, Job], workers: int) -> Any:
    # Forking is unsafe once torch has started threads.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _end_with_parent)
    try:
        futures = {pool.submit(_run_pickled, cloudpickle.dumps(jobs[i])): i for i in jobs}
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BrokenProcessPool:
        raise ChildProcessError(
            "a worker process died: run the same command again to resume. A script that uses "
            "workers needs an `if __name__ == '__main__':` guard"
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(jobs: dict[int, Job], address: str) -> Any:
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
    with client:
        # Dask gives a lost worker's jobs to the others.
        futures = {
            client.submit(_run_pickled, cloudpickle.dumps(job), pure=False): index
            for index, job in jobs.items()
        }
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield futures[future], future.result()
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise ConnectionError(
                f"the cluster lost a job ({error}): run the same command again to resume"
            ) from None
