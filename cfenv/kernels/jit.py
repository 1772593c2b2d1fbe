"""How kernels are compiled: with our own shortcuts on a tested numba, and otherwise plainly."""

import functools
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import intrinsic, overload_attribute

from cfenv.kernels.cache import cache_folder, code_digest
from cfenv.support.validation import UnsupportedTask, unknown

Function = TypeVar("Function", bound=Callable[..., Any])
# `make test` and `make oldest` pass on these. Add a release once they have passed on it.
TESTED_NUMBA = ("0.61.2", "0.68.1")
PLAIN_VARIABLE = "CFENV_PLAIN_NUMBA"
BACKENDS = ("compiled", "numpy")
IS_ON = not numba.config.DISABLE_JIT
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def _load_surgery() -> Any:
    if not IS_ON or numba.__version__ not in TESTED_NUMBA or os.environ.get(PLAIN_VARIABLE):
        return None
    try:
        import cfenv.kernels.surgery.compiler as compiler
    except (ImportError, AttributeError):  # A distribution may have patched its numba.
        return None
    return compiler


surgery = _load_surgery()


def uses_kernels(backend: str = "compiled") -> bool:
    """Whether `backend` stands for the kernels. With numba's JIT off, none does."""
    if backend not in BACKENDS:
        raise unknown("backend", backend, BACKENDS)
    return IS_ON and backend == "compiled"


class _CompilerWatch(event.Listener):  # type: ignore[misc]
    depth = 0

    def on_start(self, _: Any) -> None:
        self.depth += 1

    def on_end(self, _: Any) -> None:
        self.depth -= 1


_WATCH = _CompilerWatch()
event.register("numba:compiler_lock", _WATCH)


def is_compiling() -> bool:
    """Whether any thread is in numba's compiler."""
    return _WATCH.depth > 0


def kernel(function: Function) -> Function:
    """Compile an entry point on its first call, and keep its machine code if the disk allows."""
    if not IS_ON:
        return cast(Function, _refusing(function))
    return cast(Function, surgery.entry_point(function, _OPTIONS) if surgery else _plain(function))


def helper(function: Function, **options: Any) -> Function:
    """Compile a function that only kernels call, so it may take and return packs."""
    if surgery:
        return cast(Function, surgery.link_only(function, options | _OPTIONS))
    return cast(Function, numba.njit(no_cpython_wrapper=True, **options, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A helper so short that a call would cost as much as its work."""
    return helper(function, forceinline=True)


def with_long_loops(function: Function) -> Function:
    """Let LLVM unroll and vectorise the loops of a function that is about to be compiled."""
    function.has_long_loops = True  # type: ignore[attr-defined]
    return function


def define_attribute(owner: type, name: str, result: Any, generate: Callable[..., Any]) -> None:
    """Give the numba type `owner` an attribute of type `result`, whose code `generate` writes."""
    if surgery:
        surgery.define_attribute(owner, name, result, generate)
        return

    @intrinsic
    def read(_: Any, kind: Any) -> Any:
        return result(kind), lambda context, builder, _, given: generate(
            context, builder, kind, *given
        )

    overload_attribute(owner, name, inline="always")(lambda value: lambda value: read(value))


def _plain(function: Callable[..., Any]) -> Any:
    """numba's cache misses edits to helpers, so each state of the sources gets its own folder."""
    root, digest = cache_folder(), code_digest(Path(function.__code__.co_filename))
    folder = root and digest and _writable(root / f"plain-{digest[:24]}")
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder or ""
    try:
        return numba.njit(nogil=True, cache=bool(folder), **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = usual


def _writable(folder: Path) -> str:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return ""
    return str(folder)


def _refusing(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def refuse(*_: Any) -> Any:
        raise UnsupportedTask(
            f"{function.__module__} has no form without numba's JIT: unset NUMBA_DISABLE_JIT"
        )

    return refuse
