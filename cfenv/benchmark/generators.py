"""The global random generators of Python, NumPy and torch: seeded for policies, then put back."""

import contextlib
import importlib.abc
import importlib.machinery
import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

_LOCK = threading.Lock()
# Unlike a re-submission lock, this follows the work into the thread of a time limit.
_HAS_TURN = ContextVar("has_turn", default=False)


@contextlib.contextmanager
def borrowed_generators() -> Iterator[Callable[[int], None]]:
    """Gives a function that seeds them all. After the block, they go on where they were.

    All threads share the generators, so they take turns at this block. If torch is first imported
    within the block, it takes the last seed at that moment.
    """
    last_seed = 0

    def seed(value: int) -> None:
        nonlocal last_seed
        last_seed = value
        random.seed(value)
        np.random.seed(value)  # noqa: NPY002
        if sys.modules.get("torch") is not None:
            sys.modules["torch"].default_generator.manual_seed(value)

    def borrow_torch() -> None:
        generator = sys.modules["torch"].default_generator
        stack.callback(generator.set_state, generator.get_state())
        generator.manual_seed(last_seed)

    with contextlib.ExitStack() as stack:
        if not _HAS_TURN.get():
            stack.enter_context(_LOCK)
            stack.callback(_HAS_TURN.reset, _HAS_TURN.set(True))
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
        if sys.modules.get("torch") is not None:
            borrow_torch()
        else:
            _TorchWatcher.callbacks.append(borrow_torch)
            stack.callback(_TorchWatcher.callbacks.remove, borrow_torch)
            sys.meta_path.insert(0, watcher := _TorchWatcher())
            stack.callback(sys.meta_path.remove, watcher)
        yield seed


class _TorchWatcher(importlib.abc.MetaPathFinder):
    """Runs `callbacks` as soon as torch has been imported, before the importer can draw from it."""

    callbacks: list[Callable[[], None]] = []  # noqa: RUF012

    def find_spec(self, name: str, path: object = None, target: object = None) -> Any:
        spec: Any = importlib.machinery.PathFinder.find_spec(name) if name == "torch" else None
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_tell(module: object) -> None:
                del spec.loader.exec_module
                execute(module)
                for callback in self.callbacks:
                    callback()

            spec.loader.exec_module = execute_and_tell
        return spec
