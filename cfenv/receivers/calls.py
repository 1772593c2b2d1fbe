"""Counting the calls to problems, so that no solver reports on itself."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Calls:
    """How often problems have computed their SE, with or without a model or a gradient."""

    count: int = 0


_OPEN: ContextVar[tuple[Calls, ...]] = ContextVar("calls", default=())


@contextlib.contextmanager
def counting_calls(calls: Calls | None = None) -> Iterator[Calls]:
    """Count the calls that this thread makes in a block, to any problem. Blocks may be nested."""
    calls = calls or Calls()
    token = _OPEN.set((*_OPEN.get(), calls))
    try:
        yield calls
    finally:
        _OPEN.reset(token)


def note_calls(count: int = 1) -> None:
    """Add to every count that is open."""
    for calls in _OPEN.get():
        calls.count += count
