"""Running jobs, wherever they are to run, with a progress bar."""

import contextlib
import sys
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from threadpoolctl import threadpool_limits

from cfenv.jobs.cluster import on_cluster
from cfenv.jobs.journal import Journal
from cfenv.jobs.processes import Job, in_processes
from cfenv.progress import progress_bar
from cfenv.validation import whole_number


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
    packages: Collection[str] = (),
) -> list[Any]:
    """Each job's output, in order. Jobs that `journal` holds are not run again.

    `packages` names installed packages whose code, like ours and the user's own modules, must be
    the same on a cluster's workers as here.
    """
    if whole_number("workers", workers, 1) > 1 and scheduler is not None:
        raise ValueError(f"workers is {workers} and scheduler is {scheduler!r}: give only one")
    outputs = {} if journal is None else journal.read(len(jobs))
    pending = {index: job for index, job in enumerate(jobs) if index not in outputs}
    if scheduler is not None:
        finished = on_cluster(pending, scheduler, packages)
    elif workers > 1:
        finished = in_processes(pending, min(workers, len(pending)))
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
            advance(str(jobs[index]).partition(",")[0])
    return [outputs[index] for index in range(len(jobs))]
