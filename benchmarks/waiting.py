"""What users wait for, beside release 0.1.0 in the same run. It takes about ten minutes.

The release is taken from git's history. Both versions run in processes of their own and take
turns. Name some of `CASES` as arguments to measure only those.
"""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from cfenv.cli.tables import print_table

RELEASE, LAST_RELEASE, ROOT = "fe594d0", "021303d", Path(__file__).parent.parent
FOLDERS = {"cfenv": "cfenv"} | {
    f"cfenv_{name}": name for name in ("agents", "baselines", "configs")
}

# The first example in the release's README.
FIRST_EXAMPLE = """
import gymnasium as gym
import cfenv

env = gym.make("CellFreeUplink-v0")
observation, info = env.reset(seed=0)
env.step(cfenv.load_policy("iwmmse", env)(observation))
"""
# It evaluates each line that it is sent, and answers with the seconds that this took.
STOPWATCH = """
import functools, sys, time
import gymnasium as gym
import cfenv

@functools.cache
def prepared(name, task, drops):
    env = gym.make("CellFreeUplink-v0", config=task)
    policy = cfenv.load_policy(name, env)
    observations = [env.reset(seed=seed)[0] for seed in range(drops)]
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)
    return policy, observations

def decide(name, task, drops):
    policy, observations = prepared(name, task, drops)
    for observation in observations:
        policy(observation)

@functools.cache
def started(task):
    env = gym.make("CellFreeUplink-v0", config=task).unwrapped
    env.reset(seed=0)
    return env, 0.3 * env.action_space.sample()

def rewards(task, count, anew):
    env, action = started(task)
    for seed in range(count):
        (env.reset(seed=seed), env.step(action)) if anew else env.score(action)

envs = gym.make_vec("CellFreeUplink-v0", 64)
envs.reset(seed=0)
actions = envs.action_space.sample()
for line in sys.stdin:
    start = time.perf_counter()
    eval(line)
    print(time.perf_counter() - start, flush=True)
"""

Timer = Callable[[], float]


class Version:
    """The packages in one folder."""

    def __init__(self, source: Path, scratch: Path) -> None:
        scratch.mkdir()
        for package, folder in FOLDERS.items():
            (scratch / package).symlink_to(source.resolve() / folder)
        self._scratch = scratch
        self._variables = os.environ | {"PYTHONPATH": str(scratch), "OMP_NUM_THREADS": "1"}
        self._stopwatch: subprocess.Popen[str] | None = None

    def process(self, *arguments: str, cold: bool = False) -> Timer:
        """Times a new Python process. If `cold`, its kernel cache is empty."""

        def timer() -> float:
            cache = {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=self._scratch)} if cold else {}
            command, start = [sys.executable, *arguments], time.perf_counter()
            variables = self._variables | cache
            subprocess.run(
                command, env=variables, cwd=self._scratch, check=True, capture_output=True
            )
            return time.perf_counter() - start

        return timer

    def expression(self, text: str) -> Timer:
        """Times an expression in the process that runs `STOPWATCH`."""
        pipe, command = subprocess.PIPE, [sys.executable, "-c", STOPWATCH]
        child = self._stopwatch = self._stopwatch or subprocess.Popen(
            command, env=self._variables, cwd=self._scratch, stdin=pipe, stdout=pipe, text=True
        )

        def timer() -> float:
            assert child.stdin is not None and child.stdout is not None  # noqa: PT018
            print(text, file=child.stdin, flush=True)
            return float(child.stdout.readline())

        return timer

    def close(self) -> None:
        """End the stopwatch's process."""
        if self._stopwatch is not None:
            self._stopwatch.communicate()


@contextlib.contextmanager
def both_versions(release: str = RELEASE) -> Iterator[list[Version]]:
    """The release, and this checkout."""
    archive = subprocess.run(["git", "archive", release], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"error: commit {release} is missing: run this in a clone with its whole history")
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        scratch = Path(name)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(scratch / "release", filter="data")
        versions = [Version(scratch / "release", scratch / "old"), Version(ROOT, scratch / "new")]
        yield [stack.enter_context(contextlib.closing(version)) for version in versions]


def medians(timers: list[Timer], turns: int, warm_up: bool = True) -> list[float]:
    """Each timer's median over some turns."""
    times = [[timer() for timer in timers] for _ in range(turns + warm_up)]
    return np.median(times[warm_up:], 0).tolist()


def speed_up(title: str, unit: str, old: float, new: float) -> None:
    """Print one figure of both versions."""
    row = [f"{old:.3g}", f"{new:.3g}", f"{old / new:.2f}"]
    print_table(title, [f"release ({unit})", f"now ({unit})", "times faster"], [row])


def first_example(versions: list[Version]) -> None:
    """A user's first run."""
    timers = [version.process("-c", FIRST_EXAMPLE, cold=True) for version in versions]
    speed_up("The first example, with an empty kernel cache", "s", *medians(timers, 3, False))


def quick_suite(versions: list[Version]) -> None:
    """A first look at the benchmark."""
    command = "-m", "cfenv", "evaluate", "iwmmse", "--suite", "quick"
    timers = [version.process(*command) for version in versions]
    # The release does the same work with --out as without.
    timers.append(versions[1].process(*command, "--out", "results", "--overwrite"))
    old, new, saving = medians(timers, 3)
    speed_up("cfenv evaluate iwmmse --suite quick, warm", "s", old, new)
    speed_up("The same with --out, which adds the curve of cut-offs", "s", old, saving)


def vector(versions: list[Version]) -> None:
    """The vector environment on all cores."""
    timers = [v.expression("all(envs.step(actions) for _ in range(10))") for v in versions]
    seconds = medians(timers, 31)
    speed_up("An episode in a vector of 64", "µs", *(1e6 * each / 640 for each in seconds))


def decisions(versions: list[Version]) -> None:
    """One decision, on one core."""
    cases = {"lsfd-mr": (["iwmmse-fast", "gnn", "general"], 32, 15)}
    for task, (names, drops, turns) in (cases | {"joint-pilots": (["gradient"], 8, 3)}).items():
        old, new = versions
        pairs = [(v, n) for n in ("iwmmse", *names) for v in versions if (v, n) != (old, "general")]
        timers = [v.expression(f"decide({name!r}, {task!r}, {drops})") for v, name in pairs]
        seconds, rows = dict(zip(pairs, medians(timers, turns), strict=True)), []
        for name in ("iwmmse", *names):
            times = [seconds.get((version, name), np.nan) for version in versions]
            ratios = times[0] / seconds[old, "iwmmse"], times[1] / seconds[new, "iwmmse"]
            rows.append(
                [
                    name,
                    *(
                        f"{x:.4g}".replace("nan", "–")
                        for x in (*(1e3 * t / drops for t in times), *ratios)
                    ),
                ]
            )
        headings = [
            "policy",
            "release (ms)",
            "now (ms)",
            "over iwmmse, release",
            "over iwmmse, now",
        ]
        print_table(f"One decision on {task}", headings, rows)


def rewards(_: list[Version]) -> None:
    """A reward, and a first step on a new drop, beside the last release. Neither may slow down."""
    counts = {"lsfd-mr": 20, "small": 20, "lsfd-lmmse": 2, "centralized": 20, "deadlines": 20}
    rows = []
    with both_versions(LAST_RELEASE) as versions:
        for task, count in counts.items():
            rows.append([task])
            for anew in (False, True):
                timers = [v.expression(f"rewards({task!r}, {count}, {anew})") for v in versions]
                old, new = medians(timers, 151)
                rows[-1].append(f"{new / old:.3f}")
    print_table("Time over the last release's", ["task", "a reward", "reset and step"], rows)


CASES = {case.__name__: case for case in (decisions, vector, rewards, quick_suite, first_example)}

if __name__ == "__main__":
    with both_versions() as both:
        for case in sys.argv[1:] or CASES:
            CASES[case](both)
