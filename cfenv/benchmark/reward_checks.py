"""The promises about rewards. Each check yields the ways in which a task breaks its promise."""

import contextlib
import importlib
import importlib.util
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from cfenv.benchmark.episode_checks import ROW, difference, random_actions
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.formulas.algebra import squared_norm
from cfenv.receivers import Problem, Receiver
from cfenv.support.arrays import Array
from cfenv.tasks.actions import choice_numbers, decided, encode
from cfenv.tasks.task import Task

_SLOPE_STEP, _SLOPE_TOLERANCE = 1e-6, 1e-3
# Of the SE that the same power gives when it is scattered, a line of sight gives at least this.
_LEAST_SHARE = 0.05


def rewards(task: Task) -> Iterator[str]:
    """The problem and torch give the environment's reward for what the action asks."""
    if not task.dynamics.pays_the_objective:
        return
    env, action = CellFreeUplinkEnv(task), random_actions(task)[0]
    env.reset(seed=0)
    problem, (_, reward, _, _, info) = env.problem, env.step(action)
    solved = problem.with_choices(**{choice.key: info[choice.key] for choice in task.choices})
    if task.joint_pilots:
        solved = solved.with_pilot_precoders(info["pilot_precoders"])
    asked = _asked(task, action)[0] if task.precoder_choice else info["precoders"]
    found = {"problem.objective": solved.objective(asked)}
    if "torch" in task.receiver.supports and importlib.util.find_spec("torch"):
        actions = importlib.import_module("torch").tensor(action[None].astype(float))
        # A part may be written for NumPy alone. It then fails, and gives no wrong number.
        with contextlib.suppress(TypeError, RuntimeError, AttributeError):
            in_torch = importlib.import_module("cfenv.differentiable").reward
            found["torch"] = float(in_torch([problem], actions.requires_grad_()).detach())
    for where, value in found.items():
        if difference(value, reward, where):
            yield f"{where} gives {value:.6g}, and the environment {reward:.6g}. Make them alike"


def slopes(task: Task) -> Iterator[str]:
    """The gradients match finite differences."""
    env, supports = CellFreeUplinkEnv(task), task.receiver.supports
    env.reset(seed=0)
    problem, rng = env.problem, np.random.default_rng(0)
    start = problem.default()
    data, pilots, direction = (
        0.4 * start + 0.12 * abs(start).max() * noise
        for noise in rng.standard_normal((3, *start.shape, 2)).view(complex)[..., 0]
    )
    if problem.receiver.choice.dtype is float:
        data, direction = abs(data), direction.real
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


def _asked(task: Task, action: Array) -> Array:
    """The precoders, (1, K, N, N), that an action asks for on the drop of seed 0."""
    env = CellFreeUplinkEnv(task)
    env.reset(seed=0)
    episodes = env.episodes
    with episodes.choosing(ROW, action[None].astype(float), task) as (rest, _):
        return episodes.dynamics.decode(episodes, ROW, rest, task)[0]


def limits(task: Task) -> Iterator[str]:
    """A fixed limit is a projection, and lies where every way to the reward passes it."""
    env, sent = CellFreeUplinkEnv(task), []
    env.reset(seed=0)
    asked = _asked(task, random_actions(task)[0])
    if task.limit is not None:
        once = env.problem.limited(asked[0])
        if difference(once, env.problem.limited(once), "precoders"):
            yield "limit changes precoders that it has given. Leave feasible ones as they are"
        if (squared_norm(once) > squared_norm(asked[0]) * (1 + 1e-9)).any():
            yield "limit raises a UE's power. Only lower it"
    if task.dynamics.is_built_in:
        return
    for action in random_actions(task):
        sent.append(env.episodes.dynamics.constrain(env.episodes, ROW, asked))
        env.step(action)
    if difference(asked, sent[0], "sent") and not difference(sent, [sent[0]] * len(sent)):
        yield (
            "constrain applies a fixed limit, of which the problem, the reference and the pilots "
            "know nothing. Make it the limit of a subclass of cfenv.Precoders"
        )


def choices(task: Task) -> Iterator[str]:
    """A choice's `encode` inverts its `decode`, and a smooth one has the right gradient."""
    env = CellFreeUplinkEnv(task)
    env.reset(seed=0)
    network, action = env.episodes.known_network(0), random_actions(task)[:1].astype(float)
    numbers = choice_numbers(task, action)[1] if task.choice_size else {}
    values = decided(numbers, 0, task, network)[0]
    try:
        again = (
            choice_numbers(task, encode(task, None, None, network, **values)[None].astype(float))[1]
            if values
            else {}
        )
    except ValueError as error:
        yield f"encode does not lead back to what decode gave ({error}). Make it the inverse"
    else:
        if where := difference(values, decided(again, 0, task, network)[0]):
            yield f"encode does not lead back to what decode gave ({where}). Make it the inverse"
    if not (task.dynamics.is_still and "torch" in task.receiver.supports):
        return
    own = [c for c in task.choices if c.is_smooth and not c.is_built_in]
    if own and task.precoder_choice and importlib.util.find_spec("torch"):
        leaf = importlib.import_module("torch").tensor(action, requires_grad=True)
        importlib.import_module("cfenv.differentiable").reward([env.problem], leaf).backward()
        places = choice_numbers(task, np.arange(action.size)[None] / action.size)[1]
        for choice in own:
            direction = (
                np.isin(np.arange(action.size) / action.size, places[choice.key]) * action[0]
            )
            yield from _compare(choice.key, leaf.grad[0].numpy(), env.score, action[0], direction)


def claims(task: Task) -> Iterator[str]:
    """A receiver does what it says that it supports."""
    receiver = task.receiver
    if task.networks is not None or receiver.is_built_in:
        return

    def efficiency(**fields: object) -> Array:
        """Without precoding, from the receiver's problem and from its own formula."""
        changed = task.replace(decisions=("precoders",), fronthaul_bits=None, **fields)
        problem = changed.problem(network := changed.draw(0))
        both = [problem]
        if type(receiver).spectral_efficiency is not Receiver.spectral_efficiency:
            both.append(
                Receiver.problem(
                    receiver, network, task.samples, 0, problem.estimates, task.backend
                )
            )
        return np.array([each.spectral_efficiency(network.no_precoding()) for each in both])

    found = {"": (plain := efficiency(rician=False, clusters="all"))}
    if "line_of_sight" in receiver.supports:
        steady = {"rician": True, "rician_factor_db": 40.0, "rician_decay_db": 0.0}
        found["line_of_sight"] = efficiency(clusters="all", **steady)
        if found["line_of_sight"][0].sum() < _LEAST_SHARE * plain[0].sum():
            yield "it supports 'line_of_sight', but ignores one. Read it, or drop the claim"
    if "clusters" in receiver.supports:
        unserved = task.draw(0).changed(serving=np.zeros(task.shape[:2], bool))
        if task.problem(unserved).spectral_efficiency(unserved.no_precoding()).max() > 1e-6:
            yield "it supports 'clusters', but decodes UEs that no AP serves. Read network.serving"
    if any(difference(each[0], each[-1], "SE") for each in found.values()):
        yield "its problem gives another SE than its spectral_efficiency. Make them alike"
