"""The vector forms on one thread: their time, and how much of it holds Python's lock.

The share is that of py-spy's samples. On some systems, py-spy needs root.
"""

import functools
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import gymnasium as gym

import cfenv  # noqa: F401

COMPACT = {"observation": "compact"}
# The environment, its arguments, and a number of steps that plays whole episodes.
VECTORS: dict[str, tuple[str, dict[str, Any], int]] = {
    "lsfd-mr": ("Uplink", COMPACT, 4),
    "lsfd-mr, full observation": ("Uplink", {}, 4),
    "city": ("Uplink", COMPACT | {"config": "city"}, 4),
    "deadlines": ("Traffic", COMPACT, 64),
    "simple uplink": ("UplinkSimple", {}, 4),
    "simple traffic": ("TrafficSimple", {"autoreset_mode": "SameStep", "episode_length": 16}, 16),
    "simple pilots": ("PilotsSimple", {"autoreset_mode": "SameStep"}, 20),
    "rows of UEs": ("UeSimple", {}, 2),
}
SECONDS, SAMPLES_A_SECOND = 4, 500


@functools.cache
def started(name: str, count: int) -> tuple[Any, Any]:
    """So many networks after a reset, and random actions for them."""
    kind, arguments, _ = VECTORS[name]
    rows = count * (10 if kind == "UeSimple" else 1)
    envs = gym.make_vec(f"CellFree{kind}-v0", rows, num_threads=1, **arguments)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    return envs, envs.action_space.sample()


def steps(name: str, count: int = 256) -> float:
    """Play whole episodes, and give the sum of the rewards' sizes."""
    envs, actions = started(name, count)
    return float(sum(abs(envs.step(actions)[1]).sum() for _ in range(VECTORS[name][2])))


def measured(name: str, count: int) -> None:
    """Step for a while. Print the seconds in all, and those for each step of one environment."""
    start, turns = time.perf_counter(), 0
    while (seconds := time.perf_counter() - start) < SECONDS:
        steps(name, count)
        turns += 1
    print(seconds, seconds / turns / VECTORS[name][2] / count, file=sys.stderr)


def under_py_spy(name: str, count: int) -> tuple[float, float]:
    """The microseconds of a step, and the % of them under the lock."""
    with tempfile.TemporaryDirectory() as folder:
        spy = [str(Path(sys.executable).with_name("py-spy")), "record", "--gil", "--nonblocking"]
        spy += ["--format=raw", f"--rate={SAMPLES_A_SECOND}", f"--output={folder}/stacks", "--"]
        command = [*spy, sys.executable, __file__, name, str(count)]
        said = subprocess.run(command, capture_output=True, text=True).stderr
        stacks = Path(folder, "stacks").read_text().splitlines()
    seconds, each = map(float, said.splitlines()[-1].split())
    samples = sum(int(line.rpartition(" ")[2]) for line in stacks if ";measured (" in line)
    return 1e6 * each, 100 * samples / SAMPLES_A_SECOND / seconds


if __name__ == "__main__" and sys.argv[1:]:
    steps(sys.argv[1], int(sys.argv[2]))
    measured(sys.argv[1], int(sys.argv[2]))
elif __name__ == "__main__":
    from cfenv.cli.common import print_table  # An older commit, which imports this file, lacks it.

    table = []
    for each in VECTORS:
        (took, share), (_, of_few) = (under_py_spy(each, count) for count in (256, 32))
        table.append([each, f"{took:.0f}", f"{share:.1f}", f"{of_few:.1f}"])
    headings = ["form", "µs a step", "% under the lock", "the same with 32"]
    print_table("256 environments on one thread", headings, table)
