"""How kernels are compiled, and where the machine code is cached."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def _cache_directory() -> str:
    """A folder named after the kernels' source.

    numba notices a change in a kernel's own file only, not in the helpers that it calls.
    """
    here = Path(__file__).parent
    sources = [*sorted(here.glob("*.py")), here.parent / "formulas" / "algebra.py"]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME")
    if not root:
        try:
            root = Path.home() / ".cache"
        except RuntimeError:
            return ""
    return str(Path(root) / "cellfree-env" / digest[:16])


_CACHE_DIRECTORY = _cache_directory()


def kernel(function: Function) -> Function:
    """Compile an entry point on its first call, and cache it if any folder is writable."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE_DIRECTORY
    with contextlib.suppress(RuntimeError):  # numba's "no locator available"
        compiled.enable_caching()
    numba.config.CACHE_DIR = previous
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, so it may take and return packs."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A helper so short that a call would cost as much as its work."""
    options = {"no_cpython_wrapper": True, "forceinline": True, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))
