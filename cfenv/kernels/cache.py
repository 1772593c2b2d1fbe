"""The folder of compiled kernels. numba's cache trusts its files, so we vouch for each one."""

import contextlib
import hashlib
import os
import sys
import tempfile
import zlib
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numba
import numpy as np
from filelock import FileLock

_PACKAGES = "cfenv", "cfenv_baselines", "cfenv_agents"
# numba fails on a full disk, so there must be room for a large kernel.
_ROOM_BYTES = 2_000_000


def source_digest() -> str:
    """A hash of all our sources. numba would miss an edit to a function that a kernel calls."""
    specs = filter(None, map(find_spec, _PACKAGES))
    folders = [Path(place) for spec in specs for place in spec.submodule_search_locations or ()]
    sources = [file.read_bytes() for folder in folders for file in sorted(folder.rglob("*.py"))]
    settings = sys.version, np.__version__, numba.__version__, numba.config.BOUNDSCHECK
    return hashlib.sha256(b"".join([repr(settings).encode(), *sources])).hexdigest()[:24]


@cache
def cache_folder() -> Path | None:
    """Where this code's kernels are kept, cleared of damaged ones; None if nothing can be kept."""
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME")
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(root or Path.home() / ".cache") / "cellfree-env" / source_digest()
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(bytes(_ROOM_BYTES))
        with lock_of(folder):
            for file in folder.glob("*/*.nb[ic]"):
                if not _seal_of(file).exists():
                    file.unlink()
        return folder
    return None


@cache
def lock_of(folder: Path) -> FileLock:
    """Held while a kernel is saved, or two processes could give their files the same number."""
    return FileLock(folder / "lock")


def seal(folder: Path, kernel: str) -> None:
    """Note the checksums of the files that numba has just written for a `kernel`."""
    for file in folder.glob(f"*/*.{kernel}-*.nb[ic]"):
        _seal_of(file).touch()


def _seal_of(file: Path) -> Path:
    return file.with_name(f"{file.name}.{zlib.crc32(file.read_bytes()):08x}")
