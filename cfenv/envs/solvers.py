"""Solvers, which are generators of iterates, and how one plays as a policy."""

import contextvars
import copy
import inspect
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import islice
from queue import SimpleQueue
from typing import Any, TypeAlias

import numpy as np

from cfenv.envs.batching import Batching
from cfenv.envs.policies import FOR_A_SOLVER, Policy, on_the_host
from cfenv.formulas.actions import Decision
from cfenv.receivers import Problem
from cfenv.support.arrays import Array, Env, Observation, either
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


def iterates_of(run: Callable[[Callable[..., None]], object]) -> Iterator[Any]:
    """The iterates of an optimiser that reports them to a callback, as SciPy's do.

    The optimiser runs in a thread, and waits at each iterate until the next one is asked for. So
    `cfenv.convergence` gives each iterate its own time and its own number of calls.

    Args:
        run: a function that takes the callback, and runs the optimiser with it.

    Returns:
        A generator of copies of the callback's first argument.
    """
    found, wanted = SimpleQueue[tuple[object] | BaseException | None](), SimpleQueue[bool]()

    def callback(iterate: object, *_: object) -> None:
        found.put((copy.deepcopy(iterate),))
        if not wanted.get():
            raise GeneratorExit

    def work() -> None:
        try:
            run(callback)
        except BaseException as error:
            found.put(error)
        found.put(None)

    threading.Thread(target=contextvars.copy_context().run, args=(work,), daemon=True).start()
    try:
        while (each := found.get()) is not None:
            if isinstance(each, BaseException):
                raise each
            yield each[0]
            wanted.put(True)
    finally:
        wanted.put(False)


def name_of(function: object) -> str:
    """The name of a function, or of a callable object's class."""
    while isinstance(function, partial) and not hasattr(function, "__name__"):
        function = function.func
    return str(getattr(function, "__name__", type(function).__name__))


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


def kept(iterate: object) -> object:
    """An iterate as NumPy arrays of our own, since a solver may change what it has yielded."""
    if isinstance(iterate, Decision):
        return Decision(*(either(kept(each)) for each in iterate))
    if isinstance(iterate, Mapping):
        return {key: kept(each) for key, each in iterate.items()}
    return None if iterate is None else copy.deepcopy(on_the_host(iterate))


class SolverPolicy(Batching):
    """Rebuilds the problem from each observation, and plays a `solver`'s last iterate.

    A sampled receiver draws so many `samples`, by default the task's number.
    """

    # Only the benchmark's reference keeps the faint directions that rounding gives a link.
    filter_rounding = True

    def __init__(self, task: Task, solver: Solver, samples: int | None = None) -> None:
        self.task, self.solver, self.samples = task, solver, samples
        # Cheaper versions, by label, which the benchmark draws as a curve against time.
        self.cutoffs: dict[str, Policy] = {}

    def problem(self, observation: Observation) -> Problem:
        """The problem that it solves."""
        return observed_problem(
            observation, self.task, samples=self.samples, filter_rounding=self.filter_rounding
        )

    def __call__(self, observation: Observation) -> Array:
        problem, name = self.problem(observation), name_of(self.solver)
        iterates = map(kept, islice(self.solver(problem), MAX_ITERATES + 1))
        for count, last in deque(enumerate(iterates, 1), 1):
            if count > MAX_ITERATES:
                raise ValueError(
                    f"{name} has no last iterate within {MAX_ITERATES:,}: make it stop"
                )
            return action_for(last, problem, self.task)
        raise ValueError(f"{name} yielded nothing: yield at least its start")


class SolverFactory:
    """A user's solver as a factory `env -> policy`."""

    needs = FOR_A_SOLVER

    def __init__(self, solver: Solver) -> None:
        self.solver = solver

    def __call__(self, env: Env) -> SolverPolicy:
        require_one_problem(task := task_of(env))
        policy = SolverPolicy(task, self.solver)
        vars(policy)["batch"] = None  # A user's solver need not be safe in threads.
        return policy
