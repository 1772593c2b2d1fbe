"""Processes, Dask and resuming, through the command line with a policy in the working directory."""

import contextlib
import json
import subprocess
import sys

import pytest

from cfenv import benchmark
from tests.support import CFENV, run, wait_for

# It draws from three kinds of generator, logs each decision, and stalls on request.
POLICY = """
import os, pathlib, time
import numpy as np

def make(env):
    own = np.random.default_rng(0)
    def policy(observation):
        with open("calls", "a") as log:
            log.write(".")
        if os.path.getsize("calls") > 25 and os.path.exists("stall"):
            pathlib.Path("stall").rename(f"stalled-{os.getpid()}")
            time.sleep(200)
        return 0.1 * (env.action_space.sample() + np.random.rand() + own.random())
    return policy
"""


@pytest.fixture
def command(tmp_path, suite, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(POLICY)
    return [*CFENV, "evaluate", "mine:make", "--suite", str(suite), "--out"]


def scores(folder):
    (path,) = folder.glob("*.json")
    return {name: task.runs[0].scores for name, task in benchmark.load_result(path).tasks.items()}


@pytest.fixture
def expected(command, tmp_path):
    assert run(*command, "plain").returncode == 0
    (tmp_path / "calls").unlink()
    return scores(tmp_path / "plain")


@contextlib.contextmanager
def started(*command):
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def test_a_killed_run_resumes_on_more_workers_with_the_same_scores(command, expected, tmp_path):
    (tmp_path / "stall").touch()
    with started(*command, "out"):
        wait_for(lambda: list(tmp_path.glob("stalled-*")))
    (tmp_path / "calls").unlink()
    resumed = run(*command, "out", "--workers", 2)
    assert "resuming with 2 of 5 done" in resumed.stderr
    assert (tmp_path / "calls").stat().st_size == 3 * 11  # ten drops and a warm-up for each job
    assert scores(tmp_path / "out") == expected


def test_an_edited_policy_starts_afresh(command, tmp_path):
    (tmp_path / "stall").touch()
    with started(*command, "out"):
        wait_for(lambda: list(tmp_path.glob("stalled-*")))
    (tmp_path / "mine.py").write_text(POLICY.replace("0.1 *", "0.25 *"))
    again = run(*command, "out")
    assert again.returncode == 0
    assert "resuming" not in again.stderr


def test_a_dask_worker_is_killed_mid_run(command, expected, tmp_path):
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    dask, file = (sys.executable, "-m", "dask"), tmp_path / "scheduler.json"
    (tmp_path / "stall").touch()
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            started(*dask, "scheduler", *local, "--port", "0", "--scheduler-file", file)
        )
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        assert address.startswith("tcp://127.0.0.1:")
        worker = (*dask, "worker", address, *local, "--nthreads", "1", "--no-nanny")
        workers = [stack.enter_context(started(*worker)) for _ in range(2)]
        client = stack.enter_context(started(*command, "out", "--scheduler", address))
        wait_for(lambda: list(tmp_path.glob("stalled-*")))
        (victim,) = (w for w in workers if (tmp_path / f"stalled-{w.pid}").exists())
        victim.kill()
        assert client.wait(150) == 0
    assert scores(tmp_path / "out") == expected
