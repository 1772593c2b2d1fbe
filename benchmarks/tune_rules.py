"""Tune the constants of `urgency` or `local-rule` on a task's training episodes, and print them.

It is an evolution strategy: each episode is played twice, with opposite nudges of the constants.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import cfenv
from cfenv.envs.team import by_ue
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.jobs.running import single_threaded
from cfenv.simple.one_ue import SimpleUe, own_action
from cfenv.support.arrays import Array
from cfenv_baselines import local
from cfenv_baselines.traffic import urgency

PAIRS = 24
# From observations and each copy's own constants, (copies, scores, terms), to the actions.
Play = Callable[[Any, Array], Array]


class Search(NamedTuple):
    """Where a search starts, and how far each row of constants is nudged."""

    start: Array
    nudges: list[float]
    generations: int
    # The network keeps its size, but its area may change, so that the rule meets dense ones.
    area_sides: tuple[float, ...] = (1000,)


def padded(*rows: list[float], width: int = 12) -> Array:
    """Rows of constants, with zeros for the terms that they leave out."""
    return np.array([row + [0] * (width - len(row)) for row in rows], float)


# Each start is a rule of thumb. Giving up answers more sharply to its constants than the rest.
_URGENT = padded([0, 0.75, 0.4, -1.6, -0.25], [1.3, 0, 1, -1], [0, 0, 1, -1])
_URGENCY = Search(_URGENT, [0.2, 0.25, 0.08], 240, (1000, 700, 1000, 500))
_TILTED = [0.8, -0.5, -0.2, -0.3]
_PACED = padded([2, -0.5, 0, 0, 0, 0, 2, -2], _TILTED, [], [0.1, 0, 0, 0, 0, 0, 1, -1], width=15)
SEARCHES = {
    "deadlines": _URGENCY,
    "battery": _URGENCY,
    "sounded-deadlines": Search(urgency.WITHOUT_BATTERY, [0.1, 0.15, 0.05], 120),
    "local": Search(padded([0, -1.5], _TILTED, [], width=5), [0.1, 0.08, 0.1], 1500),
    "local-sum": Search(padded([1], _TILTED, [], width=5), [0.1, 0.08, 0.1], 1500),
    "local-deadlines": Search(_PACED, [0.2, 0.08, 0.1, 0.04], 500),
}


def loaded_policy(task: cfenv.Task) -> tuple[Play, cfenv.Task]:
    """How the task's rule is played, and the task with the interface that this needs."""
    is_local = task.knowledge_part.is_local
    task = task.replace(observation="compact", **{} if is_local else {"action": "priorities"})
    form = SimpleUe(task)

    def alone(observations: Any, constants: Array) -> Array:
        view = form.read(by_ue(observations, task, batched=True))
        scores = local.scores_of(constants[:, None], view.observation)
        return own_action(task, view.action_for(local.shapes_of(view, scores)))

    def together(observations: Any, constants: Array) -> Array:
        traffic = cfenv.traffic_from_observation(observations, task)
        return urgency.action_of(urgency.scores_of(traffic, observations, constants), traffic)

    return alone if is_local else together, task


def returns(envs: CellFreeVectorEnv, play: Play, constants: Array, seeds: list[int]) -> Array:
    """Each copy's mean reward over one episode."""
    observations, total = envs.reset(seed=seeds)[0], np.zeros(envs.num_envs)
    for _ in range(envs.task.episode_length):
        observations, rewards, *_ = envs.step(play(observations, constants))
        total += rewards
    return total / envs.task.episode_length


def tune(name: str, generations: int | None = None) -> Array:
    """The constants, as the mean over the last quarter of the generations."""
    search, (play, task) = SEARCHES[name], loaded_policy(cfenv.load_task(name))
    areas = [
        CellFreeVectorEnv(2 * PAIRS, task, "Disabled", num_threads=1, area_side=side)
        for side in search.area_sides
    ]
    nudges, count = np.array(search.nudges)[:, None], generations or search.generations
    rng, constants, velocity, path = np.random.default_rng(0), search.start, 0 * search.start, []
    for generation in range(count):
        directions = rng.standard_normal((PAIRS, *constants.shape))
        trials = constants + nudges * np.concatenate([directions, -directions])
        seeds = list(range(generation * PAIRS, (generation + 1) * PAIRS)) * 2
        up, down = returns(areas[generation % len(areas)], play, trials, seeds).reshape(2, PAIRS)
        slope = np.tensordot(up - down, directions, 1) / np.linalg.norm(up - down) / PAIRS**0.5
        velocity = 0.5 * velocity + slope
        constants = constants + 0.6 * (1 - 0.8 * generation / count) * nudges * velocity
        path.append(constants)
        print(f"generation {generation + 1}: {(up + down).mean() / 2:.3f} bit/s/Hz", flush=True)
    return np.mean(path[-(count // 4 + 1) :], 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=SEARCHES)
    parser.add_argument("--generations", type=int)
    arguments = parser.parse_args()
    with single_threaded():
        print(tune(arguments.task, arguments.generations).round(2).tolist())
