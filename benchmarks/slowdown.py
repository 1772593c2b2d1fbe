"""This checkout against another commit: `python benchmarks/slowdown.py COMMIT`.

Both run on one core, in processes of their own, and take turns.
"""

import configparser
import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from vectors import VECTORS

from cfenv.cli.common import print_table

HERE, TURNS, VECTOR_TURNS = Path(__file__).resolve().parent, 51, 5
FOLDERS = {"cfenv": "cfenv"} | {
    f"cfenv_{name}": name for name in ("agents", "baselines", "configs", "leaderboard")
}
REPEATS = {"lsfd-mr": 20, "small": 20, "lsfd-lmmse": 2, "centralized": 20, "deadlines": 20}
REPEATS |= {"joint-pilots": 20, "fronthaul": 5, "free-pilots": 1, "sounded": 5, "clusters": 20}
# It evaluates each line that it is sent, and answers with the seconds and the value.
STOPWATCH = """
import functools, sys, time
import gymnasium as gym
import cfenv
from vectors import steps

@functools.cache
def started(task):
    env = gym.make("CellFreeUplink-v0", config=task).unwrapped
    env.reset(seed=0)
    return env, 0.3 * env.action_space.sample()

def rewards(task, count, anew):
    env, action = started(task)
    for seed in range(count):
        (env.reset(seed=seed), env.step(action)) if anew else env.score(action)

for line in sys.stdin:
    start = time.perf_counter()
    value = eval(line)
    print(time.perf_counter() - start, value or 0, flush=True)
"""
Stopwatch = Callable[[str], list[float]]


def _declare_entry_points(source: Path, folder: Path) -> None:
    """Those of `source`, in place of the installed package's."""
    project = tomllib.loads((source / "pyproject.toml").read_text("utf-8"))["project"]
    (points := configparser.ConfigParser()).read_dict(project["entry-points"])
    folder.mkdir()
    with (folder / "entry_points.txt").open("w") as file:
        points.write(file)


@contextlib.contextmanager
def stopwatch(source: Path) -> Iterator[Stopwatch]:
    """A function that times an expression, in a process that imports the packages in `source`."""
    with tempfile.TemporaryDirectory() as links:
        for package, folder in FOLDERS.items():
            Path(links, package).symlink_to(source / folder)
        _declare_entry_points(source, Path(links, "cellfree_env-0.dist-info"))
        variables = os.environ | {
            "PYTHONPATH": f"{links}{os.pathsep}{HERE}",
            "OMP_NUM_THREADS": "1",
        }
        pipe, command = subprocess.PIPE, [sys.executable, "-c", STOPWATCH]
        with subprocess.Popen(
            command, env=variables, cwd=links, stdin=pipe, stdout=pipe, text=True
        ) as child:

            def seconds_and_value(expression: str) -> list[float]:
                assert child.stdin is not None and child.stdout is not None  # noqa: PT018
                print(expression, file=child.stdin, flush=True)
                return list(map(float, child.stdout.readline().split()))

            yield seconds_and_value


def print_comparison(commit: str, old: Stopwatch, new: Stopwatch) -> None:
    """Time vector steps, a single environment's reward, and its first step on a new drop."""
    rows = []
    for name in VECTORS:
        turns = np.array(
            [(old(f"steps({name!r})"), new(f"steps({name!r})")) for _ in range(1 + VECTOR_TURNS)]
        )
        (before, now), paid = np.median(turns[1:, :, 0], 0), turns[..., 1]
        rows.append([name, f"{before / now:.2f}", f"{abs(paid[:, 1] / paid[:, 0] - 1).max():.0e}"])
    headings = ["256 environments", "speed", "relative change of the rewards"]
    print_table(f"Speed over that of {commit}", headings, rows)
    rows = []
    for task, count in REPEATS.items():
        rows.append([task])
        for anew in (False, True):
            work = f"rewards({task!r}, {count}, {anew})"
            before, now = np.median([(old(work)[0], new(work)[0]) for _ in range(TURNS)], 0)
            rows[-1].append(f"{before / now:.2f}")
    print_table(f"Speed over that of {commit}", ["task", "a reward", "reset and step"], rows)


if __name__ == "__main__":
    other = sys.argv[1] if sys.argv[1:] else "HEAD"
    archive = subprocess.run(["git", "archive", other], cwd=HERE.parent, capture_output=True)
    if archive.returncode:
        sys.exit(f"error: there is no commit {other}: name one of this clone's history")
    with tempfile.TemporaryDirectory() as unpacked:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(unpacked, filter="data")
        with stopwatch(Path(unpacked)) as theirs, stopwatch(HERE.parent) as ours:
            print_comparison(other, theirs, ours)
