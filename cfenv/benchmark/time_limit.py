"""Interrupting a policy that hangs."""

import ctypes
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import copy_context
from typing import TypeVar

from cfenv.kernels.jit import is_compiling

Value = TypeVar("Value")

DEFAULT_SECONDS = 600.0


class OutOfTime(BaseException):
    """Raised inside a policy. Like KeyboardInterrupt, it passes the policy's `except Exception`."""


class TimeLimit:
    """Allows `seconds` between calls of `restart`. Time in numba's compiler does not count."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._tick = min(seconds / 10, 1.0)
        self._used = 0.0

    def restart(self) -> None:
        """Give the next decision its full time."""
        self._used = 0.0

    def run(self, work: Callable[[], Value]) -> Value:
        """What `work` gives, or OutOfTime."""
        self.restart()
        has_alarm = (
            hasattr(signal, "setitimer")
            and threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGALRM) == signal.SIG_DFL
        )
        return self._with_alarm(work) if has_alarm else self._in_thread(work)

    def _check(self, *_: object) -> None:
        self._used += self._tick * (not is_compiling())
        if self._used > self.seconds + self._tick / 2:
            self._used -= self._tick  # It is raised again at the next tick, if it is swallowed.
            raise OutOfTime(f"no answer within the time limit of {self.seconds:g} s")

    def _with_alarm(self, work: Callable[[], Value]) -> Value:
        signal.signal(signal.SIGALRM, self._check)
        signal.setitimer(signal.ITIMER_REAL, self._tick, self._tick)
        try:
            return work()
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, signal.SIG_DFL)

    def _in_thread(self, work: Callable[[], Value]) -> Value:
        """Where no signal can interrupt the work, it gets a thread that can be left behind."""
        future: Future[Value] = Future()

        def attempt() -> None:
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

        # The work keeps the caller's context, which holds a batch to one core.
        thread = threading.Thread(target=copy_context().run, args=(attempt,), daemon=True)
        thread.start()
        try:
            while not wait([future], self._tick).done:
                self._check()
        except BaseException:
            identifier = ctypes.c_ulong(thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(identifier, ctypes.py_object(OutOfTime))
            raise
        return future.result()


def checked_limit(seconds: float) -> float:
    """A time limit, or a ValueError."""
    if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not seconds > 0:
        raise ValueError(f"time_limit is {seconds!r}: give a positive number of seconds")
    return seconds
