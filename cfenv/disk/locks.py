"""Locks that keep two runs from writing one file. The system frees them if a run is killed."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_TAKEN = (errno.EACCES, errno.EAGAIN)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock of `path` for the block, or raise FileExistsError if another run holds it."""
    lock = path.with_name(f".{path.name}.lock")
    lock.parent.mkdir(parents=True, exist_ok=True)
    with lock.open("ab") as file:
        # A lock file that its last holder has just removed no longer keeps anyone out.
        if not _acquire(file.fileno()) or os.fstat(file.fileno()).st_nlink == 0:
            raise FileExistsError(
                f"another run is writing {path}: wait for it, or choose another name or folder"
            )
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                lock.unlink()


def _acquire(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Some network file systems have no locks. Writers check again before they write.
        return error.errno not in _TAKEN
    return True
