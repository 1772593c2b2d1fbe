"""Jobs on a Dask cluster, whose workers must run the same code as this process."""

import os
import secrets
import socket
import sys
import threading
from collections.abc import Collection, Generator
from itertools import islice
from typing import Any

import cloudpickle

from cfenv.benchmark.code import Code, forget_users_code, loaded_code
from cfenv.benchmark.processes import Job, pickled
from cfenv.support.validation import missing_extra
from cfenv.version import __version__

_CONNECT_SECONDS = 10
_PATIENCE_SECONDS = 2
# A cluster gets this many jobs at a time, as it holds their outputs until they are fetched.
_AT_A_TIME = 256
# Jobs time themselves and seed global generators, so a process runs one at a time.
_ONE_AT_A_TIME = threading.Lock()
_last_run = ""


def on_cluster(
    jobs: dict[int, Job], address: str, packages: Collection[str]
) -> Generator[tuple[int, Any]]:
    """Each job's number and output, as it ends. `packages` hold the code that the jobs run."""
    try:
        import distributed
    except ModuleNotFoundError:
        raise missing_extra("scheduler", "cluster") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"scheduler is {address!r}, where no Dask scheduler answers ({error}): "
            "start one with `dask scheduler`, and give the address that it prints"
        ) from None
    run, home, code = secrets.token_hex(), _process_name(), loaded_code(packages)
    with client:
        # Dask gives a lost worker's jobs to the others.
        task = _task_for_any_version()
        waiting, futures = iter(jobs.items()), dict[Any, int]()

        def submit(count: int) -> None:
            for index, job in islice(waiting, count):
                future = client.submit(task, pickled(job), run, home, list(packages), pure=False)
                futures[future] = index

        submit(_AT_A_TIME)
        for future in _as_completed(client, futures, address):
            index = futures.pop(future)  # The cluster may then free its output.
            submit(1)
            try:
                output, their_code = future.result()
            except (distributed.KilledWorker, distributed.CancelledError) as error:
                raise ConnectionError(
                    f"the cluster lost the job of {jobs[index]} ({error}): if that kills its "
                    "worker, --workers 2 names the drop. Run the same command again to resume"
                ) from None
            _check_code(code, their_code)
            if isinstance(output, ValueError):
                raise output
            yield index, output


def _as_completed(client: Any, futures: Collection[Any], address: str) -> Generator[Any]:
    """The `futures` as they end. The caller takes each one out, and may add others."""
    import distributed

    announced = False
    while futures:
        try:
            with client.as_current():
                done, _ = distributed.wait(list(futures), _PATIENCE_SECONDS, "FIRST_COMPLETED")
        except TimeoutError:
            idle = not client.nthreads()
            if idle and not announced:
                message = f"waiting for a worker: start one with `dask worker {address}`"
                print(f"the scheduler has no workers, so this run is {message}", file=sys.stderr)
            announced = idle
        else:
            yield from done


def _task_for_any_version() -> Any:
    """A nested function travels by value, so even a worker with another release can run it."""
    expected = __version__

    def task(*arguments: Any) -> Any:
        from cfenv.version import __version__ as found

        if found != expected:
            raise ValueError(
                f"a Dask worker has cellfree-env {found}, and this machine has "
                f"{expected}: install the same version there, and restart the workers"
            )
        pass

        return run_on_worker(*arguments)

    return task


def run_on_worker(job: bytes, run: str, home: str, packages: list[str]) -> tuple[Any, Code]:
    """A pickled job's output, and the code that made it. Each run imports its policies anew."""
    global _last_run
    with _ONE_AT_A_TIME:
        if run != _last_run and home != _process_name():
            forget_users_code(packages)
        _last_run = run
        try:
            output = cloudpickle.loads(job)()
        except ValueError as error:
            output = error  # Other code may be its cause, and is the better thing to report.
        return output, loaded_code(packages)


def _process_name() -> str:
    return f"{socket.gethostname()} {os.getpid()}"


def _check_code(ours: Code, theirs: Code) -> None:
    for name in sorted(ours.keys() & theirs.keys()):
        if ours[name][1] != theirs[name][1]:
            raise ValueError(
                f"a Dask worker runs {theirs[name][0]}, which differs from {ours[name][0]} as "
                "loaded here: give the workers the same file, and restart whichever side is older"
            )
