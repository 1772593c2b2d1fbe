"""Running jobs, wherever they are to run, with a progress bar."""

import contextlib
import sys
from collections.abc import Collection, Generator, Iterator, Sequence
from typing import Any

from threadpoolctl import threadpool_limits

from cfenv.benchmark.cluster import on_cluster
from cfenv.benchmark.journal import Journal
from cfenv.benchmark.processes import Job, in_processes
from cfenv.envs.batching import on_one_core
from cfenv.support.progress import progress_bar
from cfenv.support.validation import whole_number


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Hold BLAS, torch and batches to one thread, so that workers share the cores fairly."""
    torch = sys.modules.get("torch")
    with contextlib.ExitStack() as stack:
        if torch is not None:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(threadpool_limits(1))
        stack.enter_context(on_one_core())
        yield


def as_they_finish(
    jobs: dict[int, Job], workers: int, scheduler: str | None, packages: Collection[str] = ()
) -> Generator[tuple[int, Any]]:
    """Each job's number and output. Closing the generator stops the work."""
    if whole_number("workers", workers, 1) > 1 and scheduler is not None:
        raise ValueError(f"workers is {workers} and scheduler is {scheduler!r}: give only one")
    if scheduler is not None:
        return on_cluster(jobs, scheduler, packages)
    if workers > 1:
        return in_processes(jobs, min(workers, len(jobs)))
    return ((index, job()) for index, job in jobs.items())


def run_jobs(
    jobs: Sequence[Job],
    title: str,
    journal: Journal | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
    packages: Collection[str] = (),
) -> list[Any]:
    """Each job's output, in order. Jobs that `journal` holds are not run again.

    `packages` names installed packages whose code, like ours and the user's own modules, must be
    the same on a cluster's workers as here.
    """
    outputs = {} if journal is None else journal.read(len(jobs))
    pending = {index: job for index, job in enumerate(jobs) if index not in outputs}
    finished = as_they_finish(pending, workers, scheduler, packages)
    with (
        progress_bar(title, len(jobs), len(outputs), progress) as advance,
        contextlib.closing(finished),
    ):
        for index, output in finished:
            outputs[index] = output
            if journal is not None:
                journal.write(index, output)
            advance(str(jobs[index]).partition(",")[0])
    return [outputs[index] for index in range(len(jobs))]
