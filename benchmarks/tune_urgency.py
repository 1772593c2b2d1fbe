"""Tune the constants of the `urgency` rule on training episodes, and print them.

It is an evolution strategy: each episode is played twice, with opposite nudges of the constants.
The network always has the task's size, but its area changes, so that the rule meets dense ones.
"""

import argparse
from typing import Any

import numpy as np

import cfenv
from cfenv.arrays import Array
from cfenv.jobs import single_threaded
from cfenv.traffic import CellFreeTrafficVectorEnv
from cfenv_baselines.traffic import urgency

PAIRS = 24
AREA_SIDES = (1000, 700, 1000, 500)
# Giving up answers more sharply to its constants than priorities and power caps do.
NUDGES = np.array([[0.2], [0.25], [0.08]])
# The rule of thumb that tuning starts from. Its rows and columns are those of `urgency`.
START = np.array(
    [
        [0, 0.75, 0.4, -1.6, -0.25, 0, 0, 0, 0, 0, 0, 0],
        [1.3, 0, 1, -1, 0, 0, 0, 0, 0, 0, 0, 0],
        [0, 0, 1, -1, 0, 0, 0, 0, 0, 0, 0, 0],
    ]
)


def goodputs(envs: CellFreeTrafficVectorEnv, constants: Array, seeds: list[int]) -> Array:
    """Each copy's goodput over one episode, under its own constants, (copies, 3, terms)."""
    observations: Any = envs.reset(seed=seeds)[0]
    total = np.zeros(envs.num_envs)
    for _ in range(envs.task.episode_length):
        traffic = cfenv.traffic_from_observation(observations, envs.task)
        action = urgency.action_of(urgency.scores_of(traffic, observations, constants), traffic)
        observations, rewards, *_ = envs.step(action)
        total += rewards
    return total / envs.task.episode_length


def tune(task: str, generations: int) -> Array:
    """The constants, (3, terms), as the mean over the last quarter of the generations."""
    options: dict[str, Any] = {"num_threads": 1, "observation": "compact", "action": "priorities"}
    areas = [
        CellFreeTrafficVectorEnv(2 * PAIRS, task, "Disabled", area_side=side, **options)
        for side in AREA_SIDES
    ]
    rng, constants, velocity, path = np.random.default_rng(0), START.copy(), 0 * START, []
    for generation in range(generations):
        directions = rng.standard_normal((PAIRS, *START.shape))
        trials = constants + NUDGES * np.concatenate([directions, -directions])
        seeds = list(range(generation * PAIRS, (generation + 1) * PAIRS)) * 2
        up, down = goodputs(areas[generation % len(areas)], trials, seeds).reshape(2, PAIRS)
        slope = np.tensordot(up - down, directions, 1) / np.linalg.norm(up - down) / PAIRS**0.5
        velocity = 0.5 * velocity + slope
        constants = constants + 0.6 * (1 - 0.8 * generation / generations) * NUDGES * velocity
        path.append(constants)
        print(f"generation {generation + 1}: {(up + down).mean() / 2:.3f} bit/s/Hz", flush=True)
    return np.mean(path[-(generations // 4 + 1) :], 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["deadlines", "battery"])
    parser.add_argument("--generations", type=int, default=240)
    arguments = parser.parse_args()
    with single_threaded():
        print(tune(arguments.task, arguments.generations).round(2).tolist())
