"""Solvers, which are generators of iterates, and how one plays as a policy."""

import inspect
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from cfenv.envs.batching import FunctionPolicy
from cfenv.formulas.actions import Decision
from cfenv.receivers import Problem
from cfenv.support.arrays import Array, Env, Observation
from cfenv.support.validation import UnsupportedTask
from cfenv.tasks.actions import encode
from cfenv.tasks.layout import observed_problem
from cfenv.tasks.task import Task, task_of

# It yields precoders, a `Decision`, or a dict of choices by name.
Solver: TypeAlias = Callable[[Problem], Iterator[object]]

# A solver that goes on past so many iterates is taken to be endless.
MAX_ITERATES = 100_000


def is_solver(given: object) -> bool:
    """Whether calling it gives a generator."""
    called = given.__call__ if callable(given) and not inspect.isclass(given) else None
    return inspect.isgeneratorfunction(given) or inspect.isgeneratorfunction(called)


def solver_name(solver: Solver) -> str:
    """Its function's or its class's name."""
    while isinstance(solver, partial) and not hasattr(solver, "__name__"):
        solver = solver.func
    return str(getattr(solver, "__name__", type(solver).__name__))


def usual_solver(task: Task) -> str:
    """What solves a task unless the user says: I-WMMSE for precoders, or else the task's own."""
    return "iwmmse" if task.sent_choice.key == "precoders" else task.solver


def require_one_problem(task: Task) -> None:
    """Refuse a task that is not one controller's one problem."""
    for field, is_other in {
        "dynamics": not task.dynamics.pays_the_objective,
        "knowledge": task.knowledge.is_local,
    }.items():
        if is_other:
            raise UnsupportedTask(
                f"{task.stated(field)}, but a solver maximises the objective of one "
                "whole network: choose another task, or write a policy"
            )


def action_for(iterate: object, problem: Problem, task: Task) -> Array:
    """The action for what a solver has yielded, or a ValueError if that is infeasible."""
    if isinstance(iterate, Decision):
        own = problem.decision(iterate.precoders)._asdict()
        fields = iterate._asdict().items()
        iterate = {k: v for k, v in fields if k == "precoders" or not np.array_equal(v, own[k])}
    sent = task.sent_choice.key
    values: dict[str, Any] = dict(iterate) if isinstance(iterate, Mapping) else {sent: iterate}
    if values.get(sent) is None and task.precoder_choice is not None:
        raise ValueError(f"the iterate has no {sent}: yield them, alone or with other choices")
    action = encode(task, network=problem.known_network, **values)
    for key in ("precoders", "pilot_precoders") if problem.limit else ():
        asked = np.asarray(values.get(key, problem.network.pilot_precoders), complex)
        if abs(problem.limited(asked) - asked).max() > 1e-5 * abs(asked).max():
            raise ValueError(f"the {key} pass the task's limit: yield problem.limited({key})")
    return action


class SolverFactory:
    """A solver as a factory `env -> policy`, whose policy plays the last iterate."""

    observation = "full"

    def __init__(self, solver: Solver) -> None:
        self.solver, self.__name__ = solver, solver_name(solver)
        self.__module__ = getattr(solver, "__module__", None) or __name__
        vars(self)["__qualname__"] = self.__name__

    def __call__(self, env: Env) -> FunctionPolicy:
        require_one_problem(task := task_of(env))
        policy = FunctionPolicy(partial(last_action, self.solver, task))
        vars(policy)["batch"] = None  # A user's solver need not be safe in threads.
        return policy


def last_action(
    solver: Solver, task: Task, observation: Observation, samples: int | None = None
) -> Array:
    """The action of a solver's last iterate, on the problem that `observation` describes."""
    problem = observed_problem(observation, task, samples=samples)
    for count, last in deque(enumerate(islice(solver(problem), MAX_ITERATES + 1), 1), 1):
        if count > MAX_ITERATES:
            raise ValueError(
                f"{solver_name(solver)} has no last iterate within {MAX_ITERATES:,}: make it stop"
            )
        return action_for(last, problem, task)
    raise ValueError(f"{solver_name(solver)} yielded nothing: yield at least its start")
