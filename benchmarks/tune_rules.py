"""Tune the constants of a classical policy on training episodes, and print them.

It is an evolution strategy: each episode is played twice, with opposite nudges of the constants.
"""

import argparse
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import cfenv
from cfenv.benchmark.jobs import single_threaded
from cfenv.envs.team import by_ue
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.support.arrays import Array, Observation
from cfenv_baselines.families import FAMILIES, MIXTURE
from cfenv_baselines.local_model.ladders import numbers_of
from cfenv_baselines.local_model.policies import form_of
from cfenv_baselines.traffic import urgency

PAIRS = 24
# From observations and each copy's own constants, (copies, scores, terms), to the actions.
Play = Callable[[Any, Array], Array]


class Search(NamedTuple):
    """Where a search starts, and how far each row of constants is nudged."""

    start: Array
    nudges: list[float]
    generations: int
    # The generations take these changes to the task in turn.
    variants: Sequence[Mapping[str, object]] = ({},)
    task: str = ""


def padded(*rows: list[float], width: int = 12) -> Array:
    """Rows of constants, with zeros for the terms that they leave out."""
    return np.array([row + [0] * (width - len(row)) for row in rows], float)


# Each start is a rule of thumb. Giving up answers more sharply to its constants than the rest.
# Smaller areas let the rule meet dense networks.
_AREAS = [{"area_side": side} for side in (1000, 700, 1000, 500)]
_URGENT = padded([0, 0.75, 0.4, -1.6, -0.25], [1.3, 0, 1, -1], [0, 0, 1, -1])
_URGENCY = Search(_URGENT, [0.2, 0.25, 0.08], 240, _AREAS)
SEARCHES = {
    "deadlines": _URGENCY,
    "battery": _URGENCY,
    "sounded-deadlines": Search(urgency.WITHOUT_BATTERY, [0.1, 0.15, 0.05], 120),
}
# The local model's searches have one row, and a nudge for each constant.
_MODEL_NUDGES = [0.3, 0.08, 0.3, 0.25, 0.4, 0.08, 0.1, 0.1, 0.1]
_PACING = [[0.1, 0.47, -0.7, -0.3, 0, 0, 0], [-0.2, 0, -1, 0, 1, 0, 0], [0, 0, 0, 0, 0.3, 0.3, 0]]
_MODELS = {
    "local": ([-0.5, -0.2, -2.7, -4, 3.2, 0.1, 1.6, -0.7, 0.2], _MODEL_NUDGES, 1500),
    "local-sum": ([1, -0.14, -6, -3, 0.5, 0.87, -0.6, -0.2, 0.2], _MODEL_NUDGES, 1000),
    "local-deadlines": (
        [0.5, -0.14, -5, -3, 0.5, 0.8, 0, -0.2, 0.2, *np.ravel(_PACING)],
        [*_MODEL_NUDGES[:6], 0, 0, 0.1, *[0.06, 0.1, 0.12, 0.1, 0.04, 0.02, 0.04] * 3],
        360,
    ),
}
for _task, (_start, _nudges, _count) in _MODELS.items():
    for _name, _families in (("all", MIXTURE), ("paper", ["paper"]), ("city", ["city"])):
        _variants = [FAMILIES[family] for family in _families]
        SEARCHES[f"{_name}.{_task}"] = Search(np.array(_start), _nudges, _count, _variants, _task)


def model_play(task: cfenv.Task) -> tuple[Play, cfenv.Task]:
    """How the local model is played."""
    form = form_of(task, np.zeros(0))

    def play(observations: Observation, constants: Array) -> Array:
        form.constants = constants.repeat(task.num_ues, 0)
        own = by_ue(observations, task, batched=True)
        ladder = form.read(
            {key: each.reshape(len(form.constants), -1) for key, each in own.items()}
        )
        form.note(ladder, ladder.scores)
        return numbers_of(form.shapes(ladder, ladder.scores)).reshape(len(constants), -1)

    return play, task


def rule_play(task: cfenv.Task) -> tuple[Play, cfenv.Task]:
    """How the task's rule is played, and the task with the interface that this needs."""
    task = task.replace(observation="compact", action="priorities")

    def play(observations: Any, constants: Array) -> Array:
        traffic = cfenv.traffic_from_observation(observations, task)
        return urgency.action_of(urgency.scores_of(traffic, observations, constants), traffic)

    return play, task


def returns(envs: CellFreeVectorEnv, play: Play, constants: Array, seeds: list[int]) -> Array:
    """Each copy's mean reward over one episode."""
    observations, total = envs.reset(seed=seeds)[0], np.zeros(envs.num_envs)
    for _ in range(envs.task.episode_length):
        observations, rewards, *_ = envs.step(play(observations, constants))
        total += rewards
    return total / envs.task.episode_length


def tune(name: str, generations: int | None = None) -> Array:
    """The constants, as the mean over the last quarter of the generations."""
    search, variants = SEARCHES[name], []
    for changes in search.variants:
        task = cfenv.load_task(search.task or name, **changes)
        play, task = (model_play if search.task else rule_play)(task)
        variants.append((CellFreeVectorEnv(2 * PAIRS, task, "Disabled", num_threads=1), play))
    nudges, count = np.array(search.nudges), generations or search.generations
    nudges = nudges.reshape(-1, *[1] * (search.start.ndim - 1))
    rng, constants, velocity, path = np.random.default_rng(0), search.start, 0 * search.start, []
    for generation in range(count):
        directions = rng.standard_normal((PAIRS, *constants.shape))
        trials = constants + nudges * np.concatenate([directions, -directions])
        seeds = list(range(generation * PAIRS, (generation + 1) * PAIRS)) * 2
        up, down = returns(*variants[generation % len(variants)], trials, seeds).reshape(2, PAIRS)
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
