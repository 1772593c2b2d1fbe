"""Counting the calls to problems, so that no solver reports on itself."""

import contextlib
import itertools
import time
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Calls:
    """How often problems have computed their SE, with or without a model or a gradient."""

    count: int = 0
    # The clock's reading when each value of an objective was first found.
    found_at: dict[float, float] = field(default_factory=dict)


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


def note_values(values: Iterable[float], times: Iterable[float] = ()) -> None:
    """Note that these values of an objective were found at these `times`, or else now."""
    if is_open := _OPEN.get():
        now = time.perf_counter()
        for value, at in zip(values, itertools.chain(times, itertools.repeat(now)), strict=False):
            for calls in is_open:
                calls.found_at.setdefault(value, at)
