"""A job: a piece of long work that can run anywhere, and whose first drop can be played again."""

import contextlib
import os
import platform
import socket
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from cfenv.envs.batching import on_one_core


def hardware() -> dict[str, str]:
    """This machine's processor and numerical libraries."""
    processor = platform.processor() or platform.machine()
    if Path("/proc/cpuinfo").is_file():
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
        processor = next(models, processor)
    return {
        "processor": processor,
        "cores": str(os.cpu_count()),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        **{name: version(name) for name in ("numpy", "numba")},
    }


def merged(machines: Sequence[dict[str, str]]) -> dict[str, str]:
    """One description of several machines, which lists the values in which they differ."""
    return {key: "; ".join(sorted({each[key] for each in machines})) for key in machines[0]}


def same_arithmetic(first: dict[str, str], second: dict[str, str]) -> bool:
    """Whether two machines round alike, as far as their descriptions tell."""
    return first | {"cores": ""} == second | {"cores": ""}


# A machine is busy if pure work waits this long for it, as a share of that work and in seconds.
_BUSY_SHARE, _LEAST_WAIT = 0.25, 0.02
_ROUNDING = 1e-6
# On another processor an iterative solver may stop one update earlier or later. That moves the sum
# of the SEs very little, and the UEs' shares of it somewhat more.
_SUM_ELSEWHERE, _SHARES_ELSEWHERE = 5e-3, 3e-2
_LOAD: ContextVar[list[float]] = ContextVar("load")


class Done(NamedTuple):
    """A job's output, and where it was made."""

    output: Any
    hardware: dict[str, str]
    process: str = ""
    # The seconds that its `pure_work` spent working, and waiting for a processor.
    working: float = 0.0
    waiting: float = 0.0


class Job(ABC):
    """Its text names it in messages, and begins with the name of its group of like jobs."""

    @abstractmethod
    def __call__(self) -> Any:
        """Do the work. The output must suit the run's journal."""

    def perform(self) -> Done:
        """The output, with the machine that made it."""
        token = _LOAD.set(load := [0.0, 0.0])
        try:
            return Done(self(), hardware(), f"{socket.gethostname()} {os.getpid()}", *load)
        finally:
            _LOAD.reset(token)

    @property
    def group(self) -> str:
        """What it shares with the jobs that differ from it only in their drops."""
        return str(self).partition(",")[0]

    def replay(self) -> "Job":
        """The beginning of this job, which shows whether the work is still the same."""
        return self

    def difference(self, output: Any, replayed: Any, same_machine: bool) -> str:
        """How an output and that of the `replay` differ, in words, or nothing."""
        return "" if output == replayed else f"{self} now comes out differently"

    def is_final(self, output: Any) -> bool:
        """Whether a saved output may be kept, or should be tried again."""
        return True


@contextlib.contextmanager
def pure_work() -> Iterator[None]:
    """Mark a block of a job that never waits for a disk or a GPU, and so shows a busy machine."""
    wall, processor = time.perf_counter(), time.process_time()
    yield
    load, worked = _LOAD.get([0.0, 0.0]), time.process_time() - processor
    load[0] += worked
    load[1] += time.perf_counter() - wall - worked


def was_busy(jobs: Iterable[Done]) -> bool:
    """Whether other work took the processor, so that the jobs' times may be far off."""
    working, waiting = np.sum([(0, 0), *((each.working, each.waiting) for each in jobs)], 0)
    return bool(waiting > max(_BUSY_SHARE * working, _LEAST_WAIT))


def same_play(first: ArrayLike, second: ArrayLike, same_machine: bool) -> bool:
    """Whether two lists of scores, or of the UEs' SE, come from one policy."""
    if np.shape(first) != np.shape(second):
        return False
    if same_machine:
        return np.allclose(first, second, rtol=_ROUNDING, atol=_ROUNDING)
    change, total = np.subtract(first, second), np.abs(second).sum() + _ROUNDING
    return bool(
        abs(change.sum()) <= _SUM_ELSEWHERE * total
        and abs(change).sum() <= _SHARES_ELSEWHERE * total
    )


@contextlib.contextmanager
def single_threaded(threads: int = 1) -> Iterator[None]:
    """Hold BLAS, torch and batches to one thread, or to so many, so that jobs share the cores."""
    torch = sys.modules.get("torch")
    with contextlib.ExitStack() as stack:
        if torch is not None:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(threads)
        stack.enter_context(threadpool_limits(threads))
        stack.enter_context(on_one_core())
        yield
