"""The baselines as policies. Each knows only the observation, as a learner does."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import cfenv
from cfenv.arrays import Array, Observation
from cfenv.batching import Batching, FunctionPolicy
from cfenv.envs.actions import encode
from cfenv.envs.observations import is_compact, unflatten
from cfenv.envs.task import task_of
from cfenv.policies import WrongObservation, require_action
from cfenv.traffic import TrafficTask

from .accelerated import iwmmse_converged, iwmmse_fast, require_weighted_sum
from .ascent import gradient_ascent, joint_ascent, least_error_pilots
from .heuristics import eigenbeam, random_precoders
from .power_control import power_control
from .traffic.policies import reference_policy
from .wmmse import Solution, iwmmse

Env = gym.Env[Any, Any]

# A solver that runs to convergence would fit the noise in fewer samples.
THOROUGH_SAMPLE_FACTOR = 4
_SEEDING = ("gain", "last_action")


class SolverPolicy(Batching):
    """Rebuilds the problem from each observation, and plays what `solve` finds.

    `needs` is the feature of the receiver that `solve` uses.
    """

    def __init__(
        self,
        env: Env,
        solve: Callable[[cfenv.Problem], Solution],
        sample_factor: int = 1,
        needs: str = "updates",
    ) -> None:
        self._task = _full_task(env, needs)
        if isinstance(self._task, TrafficTask):
            raise cfenv.UnsupportedTask(
                "this solver knows nothing of frames: use iwmmse, urgency or planner"
            )
        self._solve = solve
        self._samples = sample_factor * self._task.samples
        # Cheaper versions, by label, which the benchmark draws as a curve against time.
        self.cutoffs: dict[str, cfenv.Policy] = {}

    def __call__(self, observation: Observation) -> Array:
        problem = cfenv.problem_from_observation(observation, self._task, samples=self._samples)
        solution = self._solve(problem)
        return encode(self._task, solution.precoders, solution.pilot_precoders, problem.network)


class _Reference(SolverPolicy):
    """I-WMMSE, with its cut-offs after 1 to 20 updates."""

    def __init__(self, env: Env) -> None:
        super().__init__(env, iwmmse)
        for updates in range(1, 21):
            self.cutoffs[str(updates)] = SolverPolicy(env, partial(iwmmse, max_iterations=updates))
        # With samples, taking one update at a time costs no more than taking them together.
        parts = self._task.parts
        if parts.receiver.knowledge == "samples" and parts.objective.is_weighted_sum:
            self.cutoff_actions = self._update_by_update

    def _update_by_update(self, observation: Observation) -> Iterator[Array]:
        problem = cfenv.problem_from_observation(observation, self._task)
        precoders, goes_on = None, True
        for _ in self.cutoffs:
            if goes_on:
                solution = iwmmse(problem, 1, initial=precoders)
                precoders, goes_on = solution.precoders, solution.stop_reason == "max_iterations"
                action = encode(self._task, precoders, network=problem.network)
            yield action


def _full_task(env: Env, *receiver_features: str) -> cfenv.Task:
    task = task_of(env)
    for feature in receiver_features:
        task.parts.receiver.require(feature)
    require_action(task, "precoders")
    if is_compact(task):
        raise WrongObservation("full")
    return task


def iwmmse_policy(env: Env) -> cfenv.Policy:
    """The reference: I-WMMSE at the paper's settings."""
    if isinstance(task_of(env), TrafficTask):
        return reference_policy(env)
    return _Reference(env)


def wmmse_policy(env: Env) -> cfenv.Policy:
    """One I-WMMSE update."""
    return SolverPolicy(env, partial(iwmmse, max_iterations=1))


def iwmmse_fast_policy(env: Env) -> cfenv.Policy:
    """I-WMMSE with safeguarded extrapolation."""
    require_weighted_sum(task_of(env).parts.objective)
    return SolverPolicy(env, iwmmse_fast)


def iwmmse_converged_policy(env: Env) -> cfenv.Policy:
    """I-WMMSE to convergence, with restarts."""
    return SolverPolicy(env, iwmmse_converged)


def gradient_policy(env: Env) -> cfenv.Policy:
    """Ascent on the true objective; under MR, in the pilot precoders too if the task allows."""
    task = task_of(env)
    if task.joint_pilots and "pilot_gradient" in task.parts.receiver.supports:
        return SolverPolicy(env, joint_ascent)
    if task.parts.receiver.knowledge == "samples":
        solve = partial(gradient_ascent, max_iterations=40, tolerance=1e-5)
        return SolverPolicy(env, solve, THOROUGH_SAMPLE_FACTOR, "gradient")
    return SolverPolicy(env, gradient_ascent, needs="gradient")


def power_control_policy(env: Env) -> cfenv.Policy:
    """The best power for each UE, without precoding."""
    return SolverPolicy(env, power_control, needs="gradient")


def mse_pilots_policy(env: Env) -> cfenv.Policy:
    """The pilots of least total estimation error (the paper's Remark 2), then I-WMMSE."""
    if not task_of(env).joint_pilots:
        raise cfenv.UnsupportedTask("mse-pilots designs pilots: use a task with joint_pilots")
    return SolverPolicy(env, _solve_with_least_error_pilots)


def _solve_with_least_error_pilots(problem: cfenv.Problem) -> Solution:
    pilots = least_error_pilots(problem.network)
    solution = iwmmse(problem.with_pilot_precoders(pilots))
    return replace(solution, pilot_precoders=pilots)


def no_precoding_policy(env: Env) -> cfenv.Policy:
    """Equal power on every antenna: the zero action."""
    require_action(task_of(env), "precoders")
    size = task_of(env).action_size
    return FunctionPolicy(lambda observation: np.zeros(size, np.float32))


def random_policy(env: Env) -> cfenv.Policy:
    """Gaussian precoders at full power, seeded by the observation."""
    task = _full_task(env)

    def policy(observation: Observation) -> Array:
        network = cfenv.network_from_observation(observation, task)
        entries = unflatten(observation, task)
        seed = zlib.crc32(b"".join(entries[key].tobytes() for key in _SEEDING if key in entries))
        return encode(task, random_precoders(network, seed), network=network)

    return FunctionPolicy(policy)


def eigenbeam_policy(env: Env) -> cfenv.Policy:
    """One stream in each UE's strongest direction."""
    task = _full_task(env)

    def policy(observation: Observation) -> Array:
        network = cfenv.network_from_observation(observation, task)
        return encode(task, eigenbeam(network), network=network)

    return FunctionPolicy(policy)
