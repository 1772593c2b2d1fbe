"""The one runner of long work: it resumes, uses workers, and never mixes two versions of a policy.

No list of files covers all that a policy depends on, so the check is to play a finished drop again.
That is done for saved jobs before a run resumes, and for the first job of each of Dask's workers.
"""

import contextlib
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from cfenv.benchmark.hardware import same_arithmetic
from cfenv.benchmark.jobs import Done, Job
from cfenv.benchmark.journal import Journal, SavedJournal
from cfenv.benchmark.workers import as_they_finish
from cfenv.support.progress import progress_bar
from cfenv.support.validation import whole_number


@dataclass(frozen=True)
class Runner:
    """How long work is done. The fields are those arguments of `cfenv.evaluate`."""

    out: str | os.PathLike[str] | None = None
    overwrite: bool = False
    workers: int = 1
    scheduler: str | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        if whole_number("workers", self.workers, 1) > 1 and self.scheduler is not None:
            raise ValueError(
                f"workers is {self.workers} and scheduler is {self.scheduler!r}: give only one"
            )

    @contextlib.contextmanager
    def saving(self, definition: object, paths: Iterable[Path]) -> Iterator[SavedJournal | None]:
        """The saved progress, if there is a folder. It claims `paths` until they are written."""
        if self.out is None:
            yield None
            return
        with (journal := SavedJournal(Path(self.out), definition, self.overwrite)).claim(paths):
            yield journal

    def run(self, title: str, jobs: Sequence[Job], journal: Journal | None = None) -> list[Done]:
        """All the jobs' outputs, in order."""
        check_saved(jobs, journal := journal or Journal())
        self.complete(title, jobs, journal)
        return list(map(journal.read, range(len(jobs))))

    def complete(self, title: str, jobs: Sequence[Job], journal: Journal) -> None:
        """Do the jobs that `journal` lacks. Those that it holds must have passed `check_saved`."""
        saved, checked = set(journal.finished()), set[tuple[str, str]]()
        pending = {index: job for index, job in enumerate(jobs) if index not in saved}
        with (
            progress_bar(title, len(jobs), len(saved), self.progress) as advance,
            contextlib.closing(as_they_finish(pending, self.workers, self.scheduler)) as finished,
        ):
            for index, done in finished:
                job = jobs[index]
                if self.scheduler is not None and (job.group, done.process) not in checked:
                    checked.add((job.group, done.process))
                    _check_worker(job, done)
                journal.write(index, done)
                advance(job.group)


def check_saved(jobs: Sequence[Job], journal: Journal) -> None:
    """Play the first and the last saved job of each group again, and disown all if one differs."""
    journal.retry(jobs)
    for _, (first, *others) in groupby(journal.finished(), lambda index: jobs[index].group):
        for index in (first, *others[-1:]):
            if found := _replayed(jobs[index], journal.read(index)):
                return journal.disown(*found)


def _check_worker(job: Job, done: Done) -> None:
    if (found := _replayed(job, done)) and found[1]:
        raise ValueError(
            f"{found[0]} than a Dask worker did: give the workers the same release, code and "
            "files as this machine, and restart them"
        )


def _replayed(job: Job, done: Done) -> tuple[str, bool] | None:
    """If `done` is not what the job gives here and now: how it differs, and if the job repeats."""
    here = job.replay().perform()
    same_machine = same_arithmetic(done.hardware, here.hardware)
    if difference := job.difference(done.output, here.output, same_machine):
        return difference, not job.difference(job.replay()(), here.output, True)
    return None
