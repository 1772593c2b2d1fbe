"""The one runner of long work: it resumes, uses workers, and never mixes two versions of a policy.

No list of files covers all that a policy depends on, so the check is to play a finished drop again.
That is done for saved jobs before a run resumes, and for the first job of each of Dask's workers.
"""

import contextlib
import hashlib
import json
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from cfenv.benchmark.jobs import Done, Job, same_arithmetic
from cfenv.benchmark.workers import as_they_finish
from cfenv.support.files import atomic, file_digest, locked, refuse_overwrite, write_text
from cfenv.support.progress import progress_bar
from cfenv.support.validation import whole_number
from cfenv.version import __version__

JOURNAL_VERSION = 5


class Journal:
    """Finished jobs by their numbers. This one holds them in memory."""

    def __init__(self) -> None:
        self._done: dict[int, Done] = {}

    def finished(self) -> list[int]:
        """The numbers of the jobs that it holds, in order."""
        return sorted(self._done)

    def read(self, index: int) -> Done:
        """A finished job."""
        return self._done[index]

    def write(self, index: int, done: Done) -> None:
        """Keep a job."""
        self._done[index] = done

    def forget(self, index: int) -> None:
        """Have a job done again."""
        del self._done[index]

    def retry(self, jobs: Sequence[Job]) -> None:
        """Forget those of the `jobs` whose output may now be better, such as failed ones."""
        for index, done in list(self._done.items()):
            if not jobs[index].is_final(done.output):
                self.forget(index)

    def disown(self, reason: str, repeats: bool) -> None:
        """Act on jobs that now come out otherwise. The work never `repeats` if it is random."""
        print(f"starting afresh, as {reason}", file=sys.stderr)
        for index in self.finished():
            self.forget(index)


class SavedJournal(Journal):
    """Also keeps them in a hidden folder, which is named after the run's `definition`."""

    def __init__(self, folder: Path, definition: object, overwrite: bool) -> None:
        super().__init__()
        text = json.dumps([JOURNAL_VERSION, __version__, definition], sort_keys=True)
        self._folder = folder / ".progress" / hashlib.sha256(text.encode()).hexdigest()[:16]
        self._overwrite = overwrite

    @contextlib.contextmanager
    def claim(self, results: Iterable[Path]) -> Iterator[None]:
        """Keep other runs from the files `results`, and refuse those that exist, before any work.

        A file that this very run wrote before it was killed may be written again. The saved jobs
        go once the block has ended without an error.
        """
        with contextlib.ExitStack() as stack:
            for path in results:
                stack.enter_context(locked(path))
                self._refuse_others(path)
            for file in self._folder.glob("*.json"):
                with contextlib.suppress(ValueError, TypeError):  # A damaged job is done again.
                    self._done[int(file.stem)] = Done(*json.loads(file.read_bytes()))
            yield
            shutil.rmtree(self._folder, ignore_errors=True)
            with contextlib.suppress(OSError):
                self._folder.parent.rmdir()

    def publish(self, path: Path, content: bytes) -> None:
        """Write one of the claimed results."""
        with atomic(path) as temporary:
            temporary.write_bytes(content)
            self._refuse_others(path)
            write_text(self._receipt(temporary), path.name)

    def write(self, index: int, done: Done) -> None:
        write_text(self._folder / f"{index}.json", json.dumps(done))
        super().write(index, done)

    def forget(self, index: int) -> None:
        (self._folder / f"{index}.json").unlink(missing_ok=True)
        super().forget(index)

    def _receipt(self, file: Path) -> Path:
        return self._folder / f"{file_digest(file).hex()}.written"

    def _refuse_others(self, path: Path) -> None:
        refuse_overwrite(path, self._overwrite or (path.is_file() and self._receipt(path).exists()))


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
