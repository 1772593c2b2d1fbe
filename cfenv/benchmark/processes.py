"""Jobs in local worker processes, which end at once when the run does."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator
from multiprocessing.connection import wait
from typing import Any, TypeAlias

import cloudpickle

# A job takes no arguments and returns what JSON can hold.
Job: TypeAlias = Callable[[], Any]

_ACTIVITY_BYTES = 400
# In a worker: memory that its parent can still read after a crash.
_activity: Any = None


def announce(activity: str) -> None:
    """Say what the job is doing, such as "playing drop 3", for the message if its worker dies."""
    if _activity is not None:
        _activity.value = activity.encode(errors="replace")[: _ACTIVITY_BYTES - 1]


def pickled(job: Job) -> bytes:
    """A job in a form that can go to another process."""
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise ValueError(
            f"a policy cannot be sent to workers ({error}): give an SB3 model itself rather than a "
            "function around it, load models inside the factory, or run without workers"
        ) from error


def in_processes(jobs: dict[int, Job], count: int) -> Generator[tuple[int, Any]]:
    """Each job's number and output, as it ends on one of `count` new processes."""
    waiting = list(jobs.items())[::-1]
    busy: dict[Any, tuple[_Worker, int]] = {}
    with contextlib.ExitStack() as stack:
        idle = [stack.enter_context(contextlib.closing(_Worker())) for _ in range(count)]
        while waiting or busy:
            while waiting and idle:
                worker, (index, job) = idle.pop(), waiting.pop()
                worker.send(job)
                busy[worker.connection] = worker, index
            for connection in wait(list(busy)):
                worker, index = busy.pop(connection)
                yield index, worker.receive()
                idle.append(worker)


class _Worker:
    def __init__(self) -> None:
        # Forking is unsafe once torch has started threads.
        context = multiprocessing.get_context("spawn")
        self.connection: Any
        self.connection, far_end = context.Pipe()
        self._activity: Any = context.RawArray("c", _ACTIVITY_BYTES)
        self._process = context.Process(target=_serve, args=(far_end, self._activity))
        self._process.start()
        far_end.close()

    def send(self, job: Job) -> None:
        payload = pickled(job)
        try:
            self.connection.send_bytes(payload)
        except OSError:
            raise self._death() from None

    def receive(self) -> Any:
        try:
            output, error = cloudpickle.loads(self.connection.recv_bytes())
        except (EOFError, OSError):
            raise self._death() from None
        if error is not None:
            raise error
        return output

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self.connection.close()

    def _death(self) -> ChildProcessError:
        self._process.join(5)
        activity = self._activity.value.decode(errors="replace")
        died = f"a worker process died with exit code {self._process.exitcode}"
        if not activity:
            return ChildProcessError(
                f"{died} as it started. A script that uses workers needs an "
                "`if __name__ == '__main__':` guard"
            )
        return ChildProcessError(
            f"{died} while {activity}: fix the cause, such as a crash or a lack of memory, and "
            "run the same command again to resume"
        )


def _serve(connection: Any, activity: Any) -> None:
    global _activity
    _activity = activity
    # Ctrl-C reaches every process of the terminal. The parent alone acts on it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError):
        while payload := connection.recv_bytes():
            announce("reading a job")
            try:
                job = cloudpickle.loads(payload)
                announce(f"working on {job}")
                answer: tuple[Any, Any] = job(), None
            except Exception as error:
                answer = None, error
            connection.send_bytes(cloudpickle.dumps(answer))


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)
