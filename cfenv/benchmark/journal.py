"""The saved progress of a run, and its right to write its results."""

import contextlib
import hashlib
import json
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from cfenv.support.files import atomic, file_digest, locked, refuse_overwrite, write_text
from cfenv.version import __version__

JOURNAL_VERSION = 4


class Journal:
    """The finished jobs of one run, in a hidden folder named after all that defines the run."""

    def __init__(self, folder: Path, definition: Any) -> None:
        text = json.dumps([JOURNAL_VERSION, __version__, definition], sort_keys=True)
        self._folder = folder / ".progress" / hashlib.sha256(text.encode()).hexdigest()[:16]
        self._overwrite = False

    @contextlib.contextmanager
    def claim(self, results: Iterable[Path], overwrite: bool) -> Iterator[None]:
        """Keep other runs from the files `results`, and refuse those that exist, before any work.

        A file that this very run wrote before it was killed may be written again.
        """
        self._overwrite = overwrite
        with contextlib.ExitStack() as stack:
            for path in results:
                stack.enter_context(locked(path))
                self._refuse_others(path)
            yield

    @contextlib.contextmanager
    def publish(self, path: Path) -> Iterator[Path]:
        """A temporary path that becomes the claimed result `path` at the end of the block."""
        with atomic(path) as temporary:
            yield temporary
            self._refuse_others(path)
            write_text(self._receipt(temporary), path.name)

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

    def forget(self, index: int) -> None:
        """Have one job done again."""
        (self._folder / f"{index}.json").unlink(missing_ok=True)

    def remove(self) -> None:
        """Forget the run, once its results are written or its jobs are out of date."""
        shutil.rmtree(self._folder, ignore_errors=True)
        with contextlib.suppress(OSError):
            self._folder.parent.rmdir()

    def _receipt(self, file: Path) -> Path:
        return self._folder / f"{file_digest(file).hex()}.written"

    def _refuse_others(self, path: Path) -> None:
        refuse_overwrite(path, self._overwrite or (path.is_file() and self._receipt(path).exists()))
