"""`cfenv.check_part`: whether a part keeps the promises that scores rest on."""

import contextlib
import copy
import importlib
import importlib.util
import pickle
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from cfenv import parts
from cfenv.envs.infos import info_of
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.episodes.task import Task, load_task
from cfenv.receivers import Problem
from cfenv.support.arrays import Array

_FIELDS = {
    "objectives": "objective",
    "receivers": "receiver",
    "channels": "fading",
    "dynamics": "dynamics",
    "knowledge": "knowledge",
}
_SMALL = {"num_aps": 5, "num_ues": 4, "ap_antennas": 2, "ue_antennas": 2, "samples": 16}
_STEPS, _MOST_STEPS = 3, 16
_ROW = np.arange(1)
_SLOPE_STEP, _SLOPE_TOLERANCE = 1e-6, 1e-3
# Two backends round differently, and observations are in single precision.
_TOLERANCE = 1e-5
_OWN_GENERATOR = "Reset all memory, and take random numbers only from the generator that you get"
_NO_STATE = "Keep no state in the part, and that of dynamics in episodes.memory"


class BrokenPromise(ValueError):
    """Raised by `check_part`. It says which promise the part breaks, and how to keep it."""


def check_part(part: Any, **fields: Any) -> None:
    """Test an objective, a receiver, a channel model, dynamics or knowledge of your own.

    It plays a few small episodes, and raises `BrokenPromise` unless replays repeat, forks are
    independent, all forms of the environment agree, and slopes match finite differences.

    Args:
        part: the class or an instance.
        **fields: fields of the task to test it in, if it needs others than a small default one's.
    """
    if not issubclass(part if isinstance(part, type) else type(part), parts.Part):
        raise ValueError(
            f"part is {part!r}: give a subclass of one of the five kinds, or an instance"
        )
    name = parts.hold(part.group, part)
    for task in _tasks({_FIELDS[part.group]: name}, fields):
        for promise, check in _PROMISES.items():
            for fault in check(task):
                raise BrokenPromise(f"{name.part!r} breaks the promise that {promise}: {fault}")


def _tasks(own: dict[str, Any], fields: dict[str, Any]) -> Iterator[Task]:
    """A task with only precoders to choose, and one with every choice that its receiver allows."""
    sizes = {"samples": _SMALL["samples"]} if "networks" in fields else _SMALL
    task = load_task(**sizes | own | fields)
    if "episode_length" not in fields:
        task = task.replace(episode_length=min(max(task.episode_length, _STEPS), _MOST_STEPS))
    yield task
    if "decisions" not in fields:
        serving = ["serving"] * ("clusters" in task.parts.receiver.supports)
        yield task.replace(decisions=("precoders", "pilots", *serving))


def _actions(task: Task, seed: int = 0) -> Array:
    shape = task.episode_length, task.action_size
    return np.random.default_rng(seed).uniform(-0.8, 0.8, shape).astype(np.float32)


def _play(env: Any, seed: int = 0, between: Callable[[Array], Any] = lambda _: None) -> list[Any]:
    """An episode's first observation, and then each step's observation, reward and info."""
    steps: list[Any] = [copy.deepcopy(env.reset(seed=seed)[0])]
    for action in _actions(env.task):
        between(action)
        observation, reward, _, _, info = env.step(action)
        steps.append(copy.deepcopy({"observation": observation, "reward": reward, "info": info}))
    return steps


def _difference(first: Any, second: Any, where: str = "") -> str:
    """Where two nested results first differ, or nothing."""
    if isinstance(first, list):
        first, second = ({f"step {i}": v for i, v in enumerate(each)} for each in (first, second))
    if isinstance(first, Mapping):
        if first.keys() != second.keys():
            return f"{where}the keys"
        return next(
            filter(None, (_difference(first[k], second[k], f"{where}{k}, ") for k in first)), ""
        )
    same = np.shape(first) == np.shape(second) and np.allclose(
        first, second, _TOLERANCE, _TOLERANCE
    )
    return "" if same else where.removesuffix(", ")


def _replays(task: Task) -> Iterator[str]:
    env, other = CellFreeUplinkEnv(task), CellFreeUplinkEnv(task)
    first = _play(env)
    for step, played in enumerate(first):
        if (played["observation"] if step else played) not in env.observation_space:
            yield f"the observation of step {step} is outside its space. Widen the entry's bounds"
    _play(env, seed=1)
    if where := _difference(first, _play(env)):
        yield f"the same seed gave another episode ({where}). {_OWN_GENERATOR}. {_NO_STATE}"
    other.reset(seed=1)
    if where := _difference(first, _play(env, between=other.step)):
        yield f"another environment's steps changed this one's ({where}). {_NO_STATE}"
    if where := _difference(first, _play(env, between=lambda action: env.score(-action))):
        yield f"scoring an action changed the episode ({where}). Change things only in advance"
    if where := _difference(first, _play(CellFreeUplinkEnv(pickle.loads(pickle.dumps(task))))):
        yield f"a worker's copy of the task plays otherwise ({where}). {_NO_STATE}"


def _forks(task: Task) -> Iterator[str]:
    env = CellFreeUplinkEnv(task)
    env.reset(seed=0)

    def rewards(episodes: Any, seed: int) -> list[Any]:
        rng = [copy.deepcopy(env.np_random)]
        return [
            episodes.step(_ROW, a[None].astype(float), rng)[0].rewards for a in _actions(task, seed)
        ]

    before = rewards(env.episodes.fork(), 0)
    rewards(env.episodes.fork(), 1)
    for episodes in (env.episodes.fork(), env.episodes):
        if where := _difference(before, rewards(episodes, 0)):
            yield f"playing a copy of an episode changed the original ({where}). {_NO_STATE}"


def _forms(task: Task) -> Iterator[str]:
    single = _play(CellFreeUplinkEnv(task), seed=1)
    envs = CellFreeVectorEnv(3, task, "Disabled", num_threads=1)
    steps: list[Any] = [_row(envs.reset(seed=0)[0])]
    for action in _actions(task):
        observations, rewards, _, _, info = envs.step(np.array([-action, action, 0 * action]))
        steps.append(
            {"observation": _row(observations), "reward": rewards[1], "info": info_of(info, 1)}
        )
    if where := _difference(single, steps):
        yield f"the vector environment plays otherwise ({where}). Touch only the given rows"
    readable = _play(CellFreeUplinkEnv(task, backend="numpy"), seed=1)
    compiled, readable = ([step["reward"] for step in each[1:]] for each in (single, readable))
    if where := _difference(compiled, readable):
        yield f"the backends give other rewards ({where}). Compute the same under both"
    if importlib.util.find_spec("pettingzoo"):
        team = importlib.import_module("cfenv.envs.multiagent").parallel_env(task)
        team.reset(seed=1)
        by_ue = _actions(task)[0].reshape(task.num_ues, -1)
        reward = team.step(dict(zip(team.agents, by_ue, strict=True)))[1]["ue_0"]
        if _difference(single[1]["reward"], reward, "reward"):
            yield "the multi-agent environment pays otherwise. Give each UE's numbers in turn"


def _row(observations: Any) -> Any:
    if isinstance(observations, dict):
        return {key: values[1] for key, values in observations.items()}
    return observations[1]


def _rewards(task: Task) -> Iterator[str]:
    if not task.parts.dynamics.pays_the_objective:
        return
    env, action = CellFreeUplinkEnv(task), _actions(task)[0]
    env.reset(seed=0)
    problem, (_, reward, _, _, info) = env.problem, env.step(action)
    solved = problem.with_choices(**{name: info[name] for name in task.choice_widths})
    if task.joint_pilots:
        solved = solved.with_pilot_precoders(info["pilot_precoders"])
    found = {"problem.objective": solved.objective(info["precoders"])}
    if "torch" in task.parts.receiver.supports and importlib.util.find_spec("torch"):
        actions = importlib.import_module("torch").tensor(action[None].astype(float))
        # A part may be written for NumPy alone. It then fails, and gives no wrong number.
        with contextlib.suppress(TypeError, RuntimeError, AttributeError):
            in_torch = importlib.import_module("cfenv.differentiable").reward
            found["torch"] = float(in_torch([problem], actions.requires_grad_()).detach())
    for where, value in found.items():
        if _difference(value, reward, where):
            yield f"{where} gives {value:.6g}, and the environment {reward:.6g}. Make them alike"


def _slopes(task: Task) -> Iterator[str]:
    env, supports = CellFreeUplinkEnv(task), task.parts.receiver.supports
    env.reset(seed=0)
    problem, rng = env.problem, np.random.default_rng(0)
    start = problem.network.no_precoding()
    data, pilots, direction = (
        0.4 * start + 0.12 * abs(start).max() * noise
        for noise in rng.standard_normal((3, *start.shape, 2)).view(complex)[..., 0]
    )
    if "gradient" in supports:
        yield from _compare(
            "gradient", problem.gradient(data)[1], problem.objective, data, direction
        )
    if "pilot_gradient" in supports:
        slope = problem.with_pilot_precoders(pilots).joint_gradient(data)[2]
        yield from _compare(
            "joint_gradient", slope, partial(_under_pilots, problem, data), pilots, direction
        )


def _under_pilots(problem: Problem, data: Array, pilots: Array) -> float:
    return problem.with_pilot_precoders(pilots).objective(data)


def _compare(
    name: str, slope: Array, value: Callable[[Array], float], at: Array, direction: Array
) -> Iterator[str]:
    stated = np.vdot(slope, direction).real
    up, down = (value(at + sign * _SLOPE_STEP * direction) for sign in (1, -1))
    found = (up - down) / (2 * _SLOPE_STEP)
    if not np.isclose(stated, found, _SLOPE_TOLERANCE, 1e-7 * abs(up)):
        yield f"{name} gives {stated:.6g} in one direction, not {found:.6g}. Mend the slope"


_PROMISES = {
    "replays repeat": _replays,
    "forks are independent": _forks,
    "the forms of the environment agree": _forms,
    "solvers and torch see the environment's reward": _rewards,
    "slopes match finite differences": _slopes,
}
