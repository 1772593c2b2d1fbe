"""How kernels are compiled."""

import contextlib
import functools
import gc
import sys
import threading
from collections import defaultdict
from collections.abc import Callable
from typing import NoReturn, TypeVar, cast

import numba
from numba.core import event

from cfenv.kernels.cache import cache_folder, lock_of, seal
from cfenv.support.validation import UnsupportedTask, unknown

Function = TypeVar("Function", bound=Callable[..., object])

BACKENDS = ("compiled", "numpy")
IS_ON = not numba.config.DISABLE_JIT
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_KERNELS: set[object] = set()


def uses_kernels(backend: str = "compiled") -> bool:
    """Whether `backend` stands for the kernels. With numba's JIT off, none does."""
    if backend not in BACKENDS:
        raise unknown("backend", backend, BACKENDS)
    return IS_ON and backend == "compiled"


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and keep its code if the disk allows."""
    if not IS_ON:
        return cast(Function, functools.wraps(function)(lambda *_: _refuse(function.__module__)))
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
    try:
        compiled = numba.njit(nogil=True, cache=bool(cache_folder()), **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = usual
    _KERNELS.add(compiled)
    return cast(Function, compiled)


def helper(function: Function, **options: object) -> Function:
    """Compile a function that only kernels call, so it may take and return packs."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **options, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A helper so short that a call would cost as much as its work."""
    return helper(function, forceinline=True)


def merged(function: Function) -> Function:
    """A helper that only calls large ones. On its own, it would have them compiled again."""
    return helper(function, inline="always")


def is_compiling() -> bool:
    """Whether any thread is in numba's compiler."""
    return any(list(_COMPILER.visits.values()))


class _Compiler(event.Listener):  # type: ignore[misc]
    """Follows numba's documented events. It takes its lock, compiles, saves, and then lets go."""

    def __init__(self) -> None:
        # What is to be undone at the end of each event that is open, by thread.
        self.visits: dict[int, list[contextlib.ExitStack]] = defaultdict(list)

    def on_start(self, happening: event.Event) -> None:
        self.visits[threading.get_ident()].append(undo := contextlib.ExitStack())
        if happening.data and happening.data["dispatcher"] in _KERNELS:
            _explain_the_wait()
            if gc.isenabled():  # It would search the compiler's millions of objects in vain.
                gc.disable()
                undo.callback(gc.enable)

    def on_end(self, happening: event.Event) -> None:
        visits = self.visits[threading.get_ident()]
        visits.pop().close()
        compiled = happening.data and happening.data["dispatcher"]
        if compiled in _KERNELS and (folder := cache_folder()):
            visits[-1].enter_context(lock_of(folder))
            visits[-1].callback(seal, folder, compiled.__name__)


_COMPILER = _Compiler()
event.register("numba:compiler_lock", _COMPILER)
event.register("numba:compile", _COMPILER)


@functools.cache
def _explain_the_wait() -> None:
    message = "compiling kernels for this processor, which takes some seconds the first time"
    print(f"cfenv: {message} (`cfenv compile` does it all ahead)", file=sys.stderr, flush=True)


def _refuse(module: str) -> NoReturn:
    raise UnsupportedTask(f"{module} has no form without numba's JIT: unset NUMBA_DISABLE_JIT")
