"""The policies that make discrete choices. Any precoders then come from `solver_of` the task."""

import zlib
from collections.abc import Callable
from functools import partial

import numpy as np

import cfenv
from cfenv.channels.clusters import overlaps
from cfenv.envs.batching import Batching, FunctionPolicy
from cfenv.envs.policies import declares, require_precoders
from cfenv.envs.solvers import require_one_problem
from cfenv.kernels.forms import form_of
from cfenv.solvers.accelerated import iwmmse_fast
from cfenv.solvers.reference import solved
from cfenv.support.arrays import Array, Env, Observation
from cfenv.tasks.actions import encode
from cfenv.tasks.layout import observed_entries, observed_problem
from cfenv.tasks.radio_entries import from_decibels
from cfenv.tasks.task import task_of

from .rules import STARTS, Contamination, colour, greedy_pilots
from .search import search_pilots, search_serving, search_with_restarts

Entries = dict[str, Array]
# Whether each cut-off of the search swaps too, and its rounds over the UEs.
_CUTOFFS = {
    "a round of moves": (False, 1),
    "moves": (False, 20),
    "a round of swaps": (True, 1),
    "swaps": (True, 20),
}
# The search restarts until it has given about this many UEs a new start.
_RESTARTED_UES = 80


def require_choice(task: cfenv.Task, *keys: str) -> None:
    """Refuse a task that is not one controller's choice of any of `keys` on a still network."""
    if not any(choice.key in keys and choice.is_built_in for choice in task.choices):
        raise cfenv.UnsupportedTask(
            f"this policy chooses {' or '.join(keys)}: add that to decisions, or use pilots-v1"
        )
    require_one_problem(task)
    if task.precoder_choice is not None:
        require_precoders(task)


def solver_of(task: cfenv.Task) -> Callable[[cfenv.Problem], Array]:
    """What sets the precoders under a choice: `iwmmse-fast` where I-WMMSE is the task's solver."""
    return (lambda problem: iwmmse_fast(problem).precoders) if task.solver == "iwmmse" else solved


def _action(task: cfenv.Task, problem: cfenv.Problem) -> Array:
    precoders = solver_of(task)(problem) if task.precoder_choice else None
    chosen = {key: problem.chosen.get(key) for key in ("serving", "pilots")}
    return encode(task, precoders, network=problem.known_network, **chosen)


class RulePolicy(Batching):
    """Plays the pilots, (K,), that `assign` finds from the entries of a full observation."""

    def __init__(self, task: cfenv.Task, assign: Callable[[Entries], Array]) -> None:
        require_choice(task, "pilots")
        self._task, self._assign = task, assign

    def __call__(self, observation: Observation) -> Array:
        task = self._task
        pilots = self._assign(observed_entries(observation, task))
        if task.precoder_choice is None:
            return encode(task, pilots=pilots)
        return _action(task, observed_problem(observation, task).with_choices(pilots=pilots))


def _gains(seen: Entries) -> Array:
    return from_decibels(seen["gain"].astype(float))


def _random(task: cfenv.Task, seen: Entries) -> Array:
    rng = np.random.default_rng(zlib.crc32(seen["gain"].tobytes()))
    return rng.integers(task.pilot_count, size=task.num_ues)


@declares(chooses=("pilots",))
def random_pilots_policy(env: Env) -> cfenv.Policy:
    """Each UE takes a random pilot, seeded by the observation."""
    return RulePolicy(task := task_of(env), partial(_random, task))


@declares(chooses=("pilots",))
def greedy_pilots_policy(env: Env) -> cfenv.Policy:
    """From random pilots, the worst UE moves to the quietest one, again and again (Ngo et al.)."""
    task = task_of(env)

    def assign(seen: Entries) -> Array:
        problem = observed_problem({key: each.ravel() for key, each in seen.items()}, task)
        return greedy_pilots(problem, _random(task, seen), task.num_ues)

    return RulePolicy(task, assign)


@declares(chooses=("pilots",))
def textbook_pilots_policy(env: Env) -> cfenv.Policy:
    """Each UE in turn takes the pilot that is quietest at its strongest AP (Demir et al.)."""
    task = task_of(env)
    rule = form_of("drawing", task.backend).quietest_pilots
    return RulePolicy(task, lambda seen: rule(_gains(seen)[None], task.pilot_count)[0])


@declares(chooses=("pilots",))
def colouring_policy(env: Env) -> cfenv.Policy:
    """The pilots under which UEs that the same APs hear share least."""
    task = task_of(env)
    return RulePolicy(task, lambda seen: colour(overlaps(_gains(seen)), task.pilot_count, STARTS))


def _least_contaminated(task: cfenv.Task, seen: Entries) -> Array:
    return colour(Contamination().costs(seen), task.pilot_count, STARTS)


@declares(chooses=("pilots",))
def contamination_policy(env: Env) -> cfenv.Policy:
    """A colouring on a tuned model of how much two UEs would spoil each other's estimates."""
    return RulePolicy(task := task_of(env), partial(_least_contaminated, task))


@declares(chooses=("pilots", "serving"))
def choice_search_policy(env: Env) -> cfenv.Policy:
    """A local search on the objective: over pilots by moves and swaps, and over the serving APs."""
    require_choice(task := task_of(env), "pilots", "serving")
    solve, restarts = solver_of(task), _RESTARTED_UES // task.num_ues

    def decide(cutoff: tuple[bool, int] | None, observation: Observation) -> Array:
        problem = observed_problem(observation, task)
        if task.chooses("pilots"):
            start = _least_contaminated(task, observed_entries(observation, task))
            problem = problem.with_choices(pilots=start)
            if cutoff is None:
                problem = search_with_restarts(problem, solve, restarts)
            else:
                problem = search_pilots(problem, problem.network.no_precoding(), *cutoff)
        for _ in range(2 * task.chooses("serving")):
            problem = search_serving(problem, solve(problem))
        return _action(task, problem)

    policy = FunctionPolicy(partial(decide, None))
    cheaper = _CUTOFFS if task.chooses("pilots") else {}
    vars(policy)["cutoffs"] = {k: FunctionPolicy(partial(decide, v)) for k, v in cheaper.items()}
    return policy
