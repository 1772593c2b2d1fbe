"""Where compiled kernels are kept, and what their code depends on."""

import hashlib
import os
import re
import sys
from functools import cache
from pathlib import Path

import llvmlite
import numba
import numpy as np

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^ *(?:from|import) cfenv\.((?:kernels|formulas)\.[\w.]+)", re.MULTILINE)
_RELATIVE = re.compile(rb"^from (\.+)([\w.]+) import", re.MULTILINE)


def cache_folder() -> Path | None:
    """Where compiled kernels are kept, or None if the user has no home folder."""
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME")
    try:
        return Path(root or Path.home() / ".cache") / "cellfree-env"
    except RuntimeError:
        return None


def code_digest(file: Path) -> str | None:
    """A hash of the sources, libraries and settings behind the kernels in `file`, if it exists."""
    if not file.is_file():
        return None
    sources, pending = dict[Path, bytes](), [file]
    while pending:
        if (each := pending.pop()) not in sources and each.is_file():
            sources[each], imported = _read(each)
            pending += imported
    libraries = sys.version, np.__version__, numba.__version__, llvmlite.__version__
    settings = numba.config.BOUNDSCHECK, str(numba.config.OPT)
    return hashlib.sha256(repr([*sources.values(), libraries, settings]).encode()).hexdigest()


@cache
def _read(file: Path) -> tuple[bytes, list[Path]]:
    """A hash of a module, and the kernels, formulas and relatives that it imports."""
    source = file.read_bytes()
    found = [(_PACKAGE, name) for name in _IMPORT.findall(source)]
    found += [(file.parents[len(dots) - 1], name) for dots, name in _RELATIVE.findall(source)]
    imported = [folder / f"{name.decode().replace('.', '/')}.py" for folder, name in found]
    return hashlib.sha256(source).digest(), imported
