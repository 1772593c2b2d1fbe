"""Processes, Dask and resuming, through the command line with a policy in the working directory."""

import os
import signal
import sys

import pytest

from cfenv import benchmark
from tests.support import CFENV, run, started, wait_for, warnings_in

pytestmark = pytest.mark.long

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


def test_a_killed_run_resumes_on_more_workers_with_the_same_scores(command, expected, tmp_path):
    (tmp_path / "stall").touch()
    with started(*command, "out"):
        wait_for(lambda: list(tmp_path.glob("stalled-*")))
    (tmp_path / "calls").unlink()
    resumed = run(*command, "out", "--workers", 2)
    assert "resuming with 2 of 5 done" in resumed.stderr
    # Three jobs of a warm-up and ten drops, and two saved jobs' warm-up and first drop again.
    assert (tmp_path / "calls").stat().st_size == 3 * 11 + 2 * 2
    assert scores(tmp_path / "out") == expected


def test_an_edited_policy_starts_afresh(command, tmp_path):
    (tmp_path / "stall").touch()
    with started(*command, "out"):
        wait_for(lambda: list(tmp_path.glob("stalled-*")))
    (tmp_path / "mine.py").write_text(POLICY.replace("0.1 *", "0.25 *"))
    again = run(*command, "out")
    assert again.returncode == 0
    assert "resuming" not in again.stderr


@pytest.mark.parametrize("edited", ["helper.py", "scale.txt"])
def test_an_edit_to_anything_that_the_policy_reads_starts_afresh(command, tmp_path, edited):
    scale = "from helper import SCALE\nSCALE *= float(open('scale.txt').read())\n"
    (tmp_path / "mine.py").write_text(scale + POLICY.replace("0.1 *", "SCALE *"))
    (tmp_path / "helper.py").write_text("SCALE = 0.1")
    (tmp_path / "scale.txt").write_text("1")
    (tmp_path / "stall").touch()
    with started(*command, "out"):
        wait_for(lambda: list(tmp_path.glob("stalled-*")))
    with (tmp_path / edited).open("a") as file:
        file.write(".5" if edited == "scale.txt" else " + 0.05")
    said = run(*command, "out").stderr
    assert ("now plays drop 0 of small differently" in said, "resuming" in said) == (True, False)


def test_a_class_from_the_calling_script_resumes(command, suite, expected, tmp_path):
    wrapper = "class Mine:\n    def __call__(self, env):\n        return make(env)\n"
    call = f"import cfenv\ncfenv.evaluate(Mine(), suite={str(suite)!r}, out='out')\n"
    (tmp_path / "script.py").write_text(POLICY + wrapper + call)
    (tmp_path / "stall").touch()
    with started(sys.executable, "script.py"):
        wait_for(lambda: list(tmp_path.glob("stalled-*")))
    assert "resuming with 2 of 5 done" in run(sys.executable, "script.py").stderr
    assert scores(tmp_path / "out") == expected


def test_a_second_run_of_one_name_is_refused_and_harms_nothing(command, tmp_path):
    rival = [*(part.replace("mine:make", "wmmse") for part in command), "out", "--name", "x"]
    (tmp_path / "stall").touch()
    with started(*command, "out", "--name", "x"):
        wait_for(lambda: list(tmp_path.glob("stalled-*")))
        assert "another run is writing" in run(*rival).stderr
    assert run(*rival, "--keep-actions").returncode == 0
    for _ in range(2):
        assert "pass --overwrite" in run(*command, "out", "--name", "x").stderr
    assert run(*CFENV, "verify", "out").stdout.endswith(": verified\n")


def test_one_interrupt_stops_all_workers(command, tmp_path):
    (tmp_path / "stall").touch()
    with started(*command, "out", "--workers", "2", start_new_session=True) as process:
        wait_for(lambda: list(tmp_path.glob("stalled-*")))
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 130
    (stalled,) = tmp_path.glob("stalled-*")
    with pytest.raises(ProcessLookupError):
        os.kill(int(stalled.name.partition("-")[2]), 0)


def test_a_dead_worker_names_the_policy_and_its_drops(command, suite, tmp_path):
    marked = benchmark.load_suite(suite).tasks["small"].drop(17).observation()["gain"][0]
    crash = f"observation['gain'][0] == np.float32({marked}) and os._exit(9)\n        return 0.1"
    (tmp_path / "mine.py").write_text(POLICY.replace("return 0.1", crash))
    said = run(*command, "out", "--workers", 2).stderr
    assert "a worker died" in said
    assert "small, drops 10 to 19: mine:make" in said


def test_a_module_that_imports_torch_scores_alike_on_any_workers(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import torch\nat_import = torch.randn(1)\n"
        "def make(env):\n    built = torch.randn(env.action_space.shape)\n"
        "    return lambda seen: 0.1 * (at_import + built + torch.randn(1))\n"
    )
    for workers in (1, 2):
        done = run(*command, workers, "--workers", workers)
        assert (done.returncode, warnings_in(done.stderr)) == (0, [])
    assert scores(tmp_path / "1") == scores(tmp_path / "2")


def test_a_dask_worker_is_killed_mid_run(command, expected, cluster, tmp_path):
    (address, start_worker), log = cluster, tmp_path / "log"
    (tmp_path / "stall").touch()
    with (
        log.open("w") as file,
        started(*command, "out", "--scheduler", address, stderr=file) as run,
    ):
        wait_for(lambda: "waiting for a worker" in log.read_text())
        workers = [start_worker() for _ in range(2)]
        wait_for(lambda: list(tmp_path.glob("stalled-*")))
        (victim,) = (w for w in workers if (tmp_path / f"stalled-{w.pid}").exists())
        victim.kill()
        assert run.wait(150) == 0
    assert scores(tmp_path / "out") == expected


def test_a_long_lived_dask_worker_with_the_old_policy_is_refused(
    command, expected, cluster, tmp_path
):
    address, start_worker = cluster
    start_worker("--preload", "import os; os.cpu_count = lambda: 77")
    assert run(*command, "before", "--scheduler", address).returncode == 0
    (tmp_path / "mine.py").write_text(POLICY.replace("0.1 *", "0.25 *"))
    assert "restart them" in run(*command, "after", "--scheduler", address).stderr
    assert scores(tmp_path / "before") == expected
    assert benchmark.load_result(*tmp_path.glob("before/*.json")).hardware["cores"] == "77"


@pytest.mark.parametrize(
    ("preload", "message"),
    [
        ("import sys; sys.path.insert(0, 'elsewhere')", "mine:make now plays"),
        ("from cfenv.benchmark import drops; drops._KEYS['test'] = 9", "the reference now plays"),
    ],
)
def test_a_dask_worker_that_differs_is_refused(command, cluster, tmp_path, preload, message):
    address, start_worker = cluster
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere" / "mine.py").write_text(POLICY.replace("0.1 *", "0.25 *"))
    start_worker("--preload", preload)
    done = run(*command, "out", "--scheduler", address)
    assert (done.returncode, message in done.stderr) == (1, True)
    assert not list(tmp_path.glob("out/*.json"))


def test_a_dask_worker_with_older_weights_is_refused(command, cluster, tmp_path):
    address, start_worker = cluster
    for folder, weight in ((tmp_path, "0.1"), (tmp_path / "worker", "0.11")):
        folder.mkdir(exist_ok=True)
        (folder / "mine.py").write_text(POLICY.replace("0.1 *", "float(open('weights').read()) *"))
        (folder / "weights").write_text(weight)
    start_worker(cwd=tmp_path / "worker")
    dataset = *CFENV, "dataset", "--task", "small", "--policy", "mine:make", "--drops", 5, "--out"
    for words in (command, dataset):
        done = run(*words, "out", "--scheduler", address)
        assert (done.returncode, "differently than" in done.stderr) == (1, True)
    assert not [*tmp_path.glob("out/mine*.json"), *tmp_path.glob("out/*.npy")]
