import contextlib
import json
import sys

import pytest

from tests.support import started, wait_for


@pytest.fixture
def cluster(tmp_path):
    """The address of a Dask scheduler, and a function that starts a worker for it."""
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    dask, file = (sys.executable, "-m", "dask"), tmp_path / "scheduler.json"
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            started(*dask, "scheduler", *local, "--port", "0", "--scheduler-file", file)
        )
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        assert address.startswith("tcp://127.0.0.1:")
        worker = (*dask, "worker", address, *local, "--nthreads", "1", "--no-nanny")
        yield address, lambda *more, **how: stack.enter_context(started(*worker, *more, **how))
