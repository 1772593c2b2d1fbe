"""Whether this checkout is slower than another commit: `python benchmarks/slowdown.py COMMIT`.

Both run in processes of their own and take turns.
"""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from cfenv.cli.common import print_table

ROOT, TURNS = Path(__file__).parent.parent, 151
FOLDERS = {"cfenv": "cfenv"} | {
    f"cfenv_{name}": name for name in ("agents", "baselines", "configs", "leaderboard")
}
REPEATS = {"lsfd-mr": 20, "small": 20, "lsfd-lmmse": 2, "centralized": 20, "deadlines": 20}
REPEATS |= {"joint-pilots": 20, "fronthaul": 5, "free-pilots": 1, "sounded": 5, "clusters": 20}
SETUP = """
import functools
import gymnasium as gym
import cfenv

@functools.cache
def started(task):
    env = gym.make("CellFreeUplink-v0", config=task).unwrapped
    env.reset(seed=0)
    return env, 0.3 * env.action_space.sample()

def rewards(task, count, anew):
    env, action = started(task)
    for seed in range(count):
        (env.reset(seed=seed), env.step(action)) if anew else env.score(action)
"""
# It evaluates each line that it is sent, and answers with the seconds that this took.
STOPWATCH = """
import sys, time
for line in sys.stdin:
    start = time.perf_counter()
    eval(line)
    print(time.perf_counter() - start, flush=True)
"""
Stopwatch = Callable[[str], float]


@contextlib.contextmanager
def stopwatch(source: Path, setup: str) -> Iterator[Stopwatch]:
    """A function that times an expression, in a process that imports the packages in `source`."""
    with tempfile.TemporaryDirectory() as links:
        for package, folder in FOLDERS.items():
            Path(links, package).symlink_to(source.resolve() / folder)
        variables = os.environ | {"PYTHONPATH": links, "OMP_NUM_THREADS": "1"}
        pipe, command = subprocess.PIPE, [sys.executable, "-c", setup + STOPWATCH]
        with subprocess.Popen(
            command, env=variables, cwd=links, stdin=pipe, stdout=pipe, text=True
        ) as child:

            def seconds(expression: str) -> float:
                assert child.stdin is not None and child.stdout is not None  # noqa: PT018
                print(expression, file=child.stdin, flush=True)
                return float(child.stdout.readline())

            yield seconds


@contextlib.contextmanager
def old_and_new(commit: str, setup: str) -> Iterator[tuple[Stopwatch, Stopwatch]]:
    """A stopwatch on `commit` and one on this checkout, each of which has run `setup`."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"error: there is no commit {commit}: name one of this clone's history")
    with tempfile.TemporaryDirectory() as other:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(other, filter="data")
        with stopwatch(Path(other), setup) as old, stopwatch(ROOT, setup) as new:
            yield old, new


def main(commit: str) -> None:
    """Time a reward, and a first step on a new drop."""
    rows = []
    with old_and_new(commit, SETUP) as (old, new):
        for task, count in REPEATS.items():
            rows.append([task])
            for anew in (False, True):
                work = f"rewards({task!r}, {count}, {anew})"
                before, now = np.median([(old(work), new(work)) for _ in range(TURNS)], 0)
                rows[-1].append(f"{now / before:.3f}")
    print_table(f"Time over that of {commit}", ["task", "a reward", "reset and step"], rows)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "HEAD")
