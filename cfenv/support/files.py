"""Text as people save it, size limits, format versions, locks, and writes that lose nothing."""

import contextlib
import errno
import hashlib
import json
import os
import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TypeVar

from charset_normalizer import from_bytes
from filelock import FileLock, Timeout

Stored = TypeVar("Stored")

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PROBE_BYTES = 65536
# The hashes of the tables and figures that we wrote into a folder.
_LEDGER = ".written"
# Among all the world's encodings, a table's few letters are too little to choose by.
_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_32", "utf_16_le", "utf_16_be"]


def check_file(path: Path, max_bytes: float) -> None:
    """Refuse a file that is missing, empty or larger than `max_bytes`."""
    if not path.is_file():
        raise ValueError(f"{path} is not a file: check the path")
    size = path.stat().st_size
    if size == 0:
        raise ValueError(f"{path} is empty: save it again")
    if size > max_bytes:
        raise ValueError(
            f"{path} has {size / 1e6:.3g} MB, past the limit of {max_bytes / 1e6:g} MB for this "
            "kind of file: check that it is the right one"
        )


@contextlib.contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Say why a library cannot read `path` in the block. Each has errors of its own."""
    try:
        yield
    except Exception as error:
        if type(error) is ValueError and str(path) in str(error):
            raise
        # Windows refuses a file that Excel has open, and HDF5 locks one that is being written.
        if isinstance(error, PermissionError | BlockingIOError) or "already open" in str(error):
            raise ValueError(
                f"{path} is locked: close it in the program that holds it open, or get permission "
                "to read it"
            ) from None
        raise ValueError(
            f"{path} is truncated or damaged, or is not a {path.suffix} file "
            f"({type(error).__name__}: {error}): save or copy it again"
        ) from None


def read_text(path: Path, max_bytes: float) -> str:
    """A text file with plain line ends, in Unicode or as Excel saves it on Windows."""
    check_file(path, max_bytes)
    with parsing(path):
        data = path.read_bytes()
    # By default, a short table's symbols would make it look like no text at all.
    readings = from_bytes(data, cp_isolation=_ENCODINGS, threshold=2, enable_fallback=False)
    if not readings:
        raise ValueError(f"{path} is not text in a known encoding: save it as UTF-8")
    # The library's ranking would read the "€" of a short UTF-8 file as other letters.
    text = str(
        min(readings, key=lambda each: (each.encoding != "utf_8", each.encoding != "cp1252"))
    )
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_stored(
    kind: type[Stored], path: Path, newest: int, max_bytes: float, remedy: str
) -> Stored:
    """What one of our JSON files holds. `remedy` says how to make a broken one again."""
    try:
        fields = json.loads(read_text(path, max_bytes))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid JSON ({error}); it may be truncated: {remedy}"
        ) from None
    if not isinstance(fields, dict) or "format_version" not in fields:
        raise ValueError(f"{path} is not a result of ours: move it out of the folder")
    check_version(path, fields.pop("format_version"), newest)
    try:
        return kind(**fields)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def file_digest(path: Path) -> bytes:
    """The SHA-256 hash of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def check_version(path: Path, version: object, newest: int) -> None:
    """Refuse a format version that this release does not know."""
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} has format_version {version!r}: write a whole number, such as 1")
    if version > newest:
        raise ValueError(
            f"{path} has format_version {version!r}, and this release reads up to {newest}: "
            "upgrade cellfree-env"
        )


def refuse_overwrite(path: Path, overwrite: bool) -> None:
    """Refuse to replace `path` unless asked to."""
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists: choose another place, or pass --overwrite (overwrite=True in Python)"
        )


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that becomes `path` once the block has written it without error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except Exception as error:
        if cause := _lack_of_room(error, temporary):
            raise OSError(
                f"{path} could not be written ({cause}): make room, or choose another place. "
                "Nothing is lost, and a long run resumes with the same command"
            ) from error
        raise
    finally:
        temporary.unlink(missing_ok=True)


def _lack_of_room(error: Exception, file: Path) -> str | None:
    """The system's reason, if `file` cannot grow. Libraries report that in ways of their own."""
    if getattr(error, "errno", None) not in _NO_ROOM:
        try:
            with file.open("ab", buffering=0) as probe:
                for _ in range(2):  # The first write may only be cut short.
                    probe.write(bytes(_PROBE_BYTES))
        except OSError as found:
            error = found
    number = getattr(error, "errno", None)
    return os.strerror(number) if number and number in _NO_ROOM else None


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def write_outputs(folder: Path, contents: Mapping[str, bytes], overwrite: bool) -> None:
    """Write files by name. Without `overwrite`, replace only those that are as we wrote them."""
    ledger = folder / _LEDGER
    written = set(ledger.read_text().split()) if ledger.exists() else set()
    new = {hashlib.sha256(data).hexdigest() for data in contents.values()}
    old = {name: file_digest(folder / name).hex() for name in contents if (folder / name).is_file()}
    for name in contents:
        refuse_overwrite(folder / name, overwrite or old.get(name) in written | new)
    write_text(ledger, "\n".join(sorted(written | new)))  # A kill must not disown either version.
    for name, data in contents.items():
        with atomic(folder / name) as temporary:
            temporary.write_bytes(data)
    write_text(ledger, "\n".join(sorted(written - set(old.values()) | new)) + "\n")


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock of `path` for the block, or raise FileExistsError if another run holds it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = path.with_name(f".{path.name}.lock")
    try:
        held = FileLock(lock).acquire(blocking=False)
    except Timeout:
        raise FileExistsError(
            f"another run is writing {path}: wait for it, or choose another name or folder"
        ) from None
    with held:
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # filelock notices a file that has been removed.
                lock.unlink()
