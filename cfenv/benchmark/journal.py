"""Where a run keeps its finished jobs, and its right to write its results."""

import contextlib
import hashlib
import json
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from cfenv.benchmark.jobs import Done, Job
from cfenv.support.files import atomic, file_digest, locked, refuse_overwrite, write_text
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
