"""The promises about episodes. Each check yields the ways in which a task breaks its promise."""

import copy
import importlib
import importlib.util
import pickle
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from cfenv.benchmark.drops import Drop, drop_generator
from cfenv.benchmark.rollouts import roll_out
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.envs.vector import CellFreeVectorEnv, info_of
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.observer import Observer
from cfenv.tasks.playing import Episodes
from cfenv.tasks.task import Task

ROW = np.arange(1)
# Two backends round differently, and observations are in single precision.
_TOLERANCE = 1e-5
_OWN_GENERATOR = "Reset all memory, and take random numbers only from the generator that you get"
_NO_STATE = "Keep no state in the part, but in the memory that its allocate gives"


def random_actions(task: Task, seed: int = 0) -> Array:
    """One for each step, (steps, action size)."""
    shape = task.episode_length, task.action_size
    return np.random.default_rng(seed).uniform(-0.8, 0.8, shape).astype(np.float32)


def play(
    env: CellFreeUplinkEnv, seed: int | None = 0, between: Callable[[Array], Any] = lambda _: None
) -> list[Any]:
    """An episode's first observation, and then each step's observation, reward and info."""
    steps: list[Any] = [copy.deepcopy(env.reset(seed=seed)[0])]
    for action in random_actions(env.task):
        between(action)
        observation, reward, _, _, info = env.step(action)
        steps.append(copy.deepcopy({"observation": observation, "reward": reward, "info": info}))
    return steps


def difference(first: Any, second: Any, where: str = "") -> str:
    """Where two nested results first differ, or nothing."""
    if isinstance(first, list):
        first, second = ({f"step {i}": v for i, v in enumerate(each)} for each in (first, second))
    if isinstance(first, Mapping):
        if first.keys() != second.keys():
            return f"{where}the keys"
        return next(
            filter(None, (difference(first[k], second[k], f"{where}{k}, ") for k in first)), ""
        )
    same = np.shape(first) == np.shape(second) and np.allclose(
        first, second, _TOLERANCE, _TOLERANCE
    )
    return "" if same else where.removesuffix(", ")


def replays(task: Task) -> Iterator[str]:
    """A seed gives one episode, whatever else is played meanwhile."""
    env, other = CellFreeUplinkEnv(task), CellFreeUplinkEnv(task)
    first = play(env)
    for step, played in enumerate(first):
        if (played["observation"] if step else played) not in env.observation_space:
            yield f"the observation of step {step} is outside its space. Widen the entry's bounds"
    play(env, seed=1)
    if where := difference(first, play(env)):
        yield f"the same seed gave another episode ({where}). {_OWN_GENERATOR}. {_NO_STATE}"
    other.reset(seed=1)
    if where := difference(first, play(env, between=other.step)):
        yield f"another environment's steps changed this one's ({where}). {_NO_STATE}"
    if where := difference(first, play(env, between=lambda action: env.score(-action))):
        yield f"scoring an action changed the episode ({where}). Change things only in advance"
    if where := difference(first, play(CellFreeUplinkEnv(pickle.loads(pickle.dumps(task))))):
        yield f"a worker's copy of the task plays otherwise ({where}). {_NO_STATE}"


def forks(task: Task) -> Iterator[str]:
    """A copy of an episode plays on by itself."""
    env, observer = CellFreeUplinkEnv(task), Observer(task)
    env.reset(seed=0)

    def steps(episodes: Episodes, seed: int) -> list[Any]:
        rng = [copy.deepcopy(env.np_random)]
        return [
            {
                "reward": episodes.step(ROW, action[None].astype(float), rng)[0].rewards,
                "observation": observer.one(episodes),
            }
            for action in random_actions(task, seed)
        ]

    before = steps(env.episodes.fork(), 0)
    steps(env.episodes.fork(), 1)
    for episodes in (env.episodes.fork(), env.episodes):
        if where := difference(before, steps(episodes, 0)):
            yield f"playing a copy of an episode changed the original ({where}). {_NO_STATE}"


def benchmark(task: Task) -> Iterator[str]:
    """The benchmark shows a policy what the environment does."""
    if task.networks is not None:
        return  # The benchmark takes those in an order of its own.
    env, drop = CellFreeUplinkEnv(task), Drop(task, "validation", 0, task.samples)
    env.np_random = drop_generator("validation", 0)
    first, *later = play(env, seed=None)
    expected = [first, *(step["observation"] for step in later[:-1])]
    seen: list[Observation] = []

    def policy(observation: Observation) -> Array:
        seen.append(observation)
        return random_actions(task)[len(seen) - 1]

    for _ in range(2):  # Each drop is played by several policies.
        seen.clear()
        roll_out(drop, policy)
        if where := difference(expected, seen):
            yield f"the benchmark shows another observation ({where}). {_NO_STATE}"


def forms(task: Task) -> Iterator[str]:
    """The vector, NumPy and multi-agent forms play as the single one does."""
    single = play(CellFreeUplinkEnv(task), seed=1)
    envs = CellFreeVectorEnv(3, task, "Disabled", num_threads=1)
    steps: list[Any] = [_row(envs.reset(seed=0)[0])]
    for action in random_actions(task):
        observations, rewards, _, _, info = envs.step(np.array([-action, action, 0 * action]))
        steps.append(
            {"observation": _row(observations), "reward": rewards[1], "info": info_of(info, 1)}
        )
    if where := difference(single, steps):
        yield f"the vector environment plays otherwise ({where}). Touch only the given rows"
    readable = play(CellFreeUplinkEnv(task, backend="numpy"), seed=1)
    compiled, readable = ([step["reward"] for step in each[1:]] for each in (single, readable))
    if where := difference(compiled, readable):
        yield f"the backends give other rewards ({where}). Compute the same under both"
    if importlib.util.find_spec("pettingzoo") and all(c.owner != "ap" for c in task.all_choices):
        team = importlib.import_module("cfenv.envs.multiagent").parallel_env(task)
        team.reset(seed=1)
        by_ue = random_actions(task)[0].reshape(task.num_ues, -1)
        reward = team.step(dict(zip(team.agents, by_ue, strict=True)))[1]["ue_0"]
        if difference(single[1]["reward"], reward, "reward"):
            yield "the multi-agent environment pays otherwise. Give each UE's numbers in turn"


def _row(observations: Observation) -> Observation:
    if isinstance(observations, dict):
        return {key: values[1] for key, values in observations.items()}
    return observations[1]
