"""The baselines as policies. Each knows only the observation, as a learner does."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

import cfenv
from cfenv.downlink import DownlinkTask
from cfenv.envs.batching import FunctionPolicy
from cfenv.envs.policies import STANDARD, Factory, declares, require_precoders
from cfenv.envs.solvers import Solver, SolverPolicy
from cfenv.objectives import DecisionObjective
from cfenv.solvers.accelerated import iwmmse_fast
from cfenv.solvers.ascent import gradient_ascent, hedged_ascent
from cfenv.solvers.balancing import USUAL_TOLERANCE
from cfenv.solvers.heuristics import eigenbeam, random_precoders
from cfenv.solvers.reference import solved
from cfenv.solvers.wmmse import Solution, iwmmse
from cfenv.support.arrays import Array, Env, Observation
from cfenv.tasks.actions import encode
from cfenv.tasks.layout import observed_entries, observed_problem, rebuild
from cfenv.tasks.task import task_of
from cfenv.traffic import TrafficTask

from .choices import SMOOTH_CHOICES, choice_ascent
from .downlink import policies as downlink
from .pilots import joint_ascent, least_error_pilots, matched_pilots, separated_pilots
from .power_control import power_control
from .search import iwmmse_converged, iwmmse_hurried, iwmmse_search
from .solvers import gradient_iterates, iwmmse_fast_iterates, iwmmse_iterates
from .traffic.policies import reference_policy
from .whole_actions import climb_action, needs_autograd

# A solver that runs to convergence would fit the noise in fewer samples.
THOROUGH_SAMPLE_FACTOR = 4
FEW_SAMPLES = 32
# The cut-offs of `iwmmse-fast`, and the samples and updates of those of `iwmmse-fast-32`, which
# lie on the front of score against time on validation drops.
_FAST_UPDATES = (1, 2, 3, 4, 6, 8)
_FEWER_SAMPLES = ((4, 1), (4, 2), (4, 3), (4, 5), (8, 5), (8, 8), (16, 8))
# The samples, the updates and the evenly spread share of the power of `iwmmse-hurried`.
_HURRIED = (16, 3, 0.05)
_OTHER_HURRIES = ((2, 1, 0.003), (4, 1, 0.003), (8, 2, 0.02), (32, 4, 0.05), (64, 5, 0.05))
_FEWER_EVALUATIONS = (2, 4, 6, 12, 25)
# The rounds of `separated-pilots`, and the updates and rounds of its cut-offs.
_MATCHING_ROUNDS, _FEWER_MATCHES = 3, ((1, 0), (3, 0), (2, 1), (4, 1), (8, 1), (4, 3))
_FEWER_STARTS = (2, 8)
_HEDGED_STEPS = (1, 3, 6, 10, 15)
_SEEDING = ("gain", "last_action")


class Solving(SolverPolicy):
    """Plays what `solve` finds. Its `solver` gives the `iterates` on the way there, if any.

    `needs` is the feature of the receiver that `solve` uses, if any. A sampled receiver draws
    `samples` blocks, or else `sample_factor` times the task's number.
    """

    def __init__(
        self,
        env: Env,
        solve: Callable[[cfenv.Problem], Solution],
        sample_factor: int = 1,
        needs: str | None = "updates",
        samples: int | None = None,
        iterates: Solver | None = None,
    ) -> None:
        task = _checked_task(env, *[needs] if needs else ())
        if isinstance(task, TrafficTask):
            raise cfenv.UnsupportedTask(
                "this solver knows nothing of frames: use iwmmse, urgency or planner"
            )
        if needs == "updates" and isinstance(task.objective, DecisionObjective):
            raise task.objective.refusal()
        super().__init__(task, iterates or self._at_once, samples or sample_factor * task.samples)
        self._solve = solve

    def __call__(self, observation: Observation) -> Array:
        problem = self.problem(observation)
        return encode(self.task, network=problem.known_network, **next(self._at_once(problem)))

    def _at_once(self, problem: cfenv.Problem) -> Iterator[dict[str, Array]]:
        found = self._solve(problem)
        pilots = {} if found.pilot_precoders is None else {"pilot_precoders": found.pilot_precoders}
        yield {"precoders": found.precoders, **pilots, **found.choices}


class _Frozen(Solving):
    """I-WMMSE on the observation as it stands, which gives the benchmark's frozen scores."""

    filter_rounding = False

    def __init__(self, env: Env, updates: int = 20, iterates: Solver | None = None) -> None:
        super().__init__(env, partial(iwmmse, max_iterations=updates), iterates=iterates)


class _Reference(_Frozen):
    """I-WMMSE, with its cut-offs after 1 to 20 updates."""

    def __init__(self, env: Env) -> None:
        super().__init__(env, iterates=iwmmse_iterates)
        for updates in range(1, 21):
            self.cutoffs[str(updates)] = _Frozen(env, updates)
        # With samples, taking one update at a time costs no more than taking them together.
        if self.task.receiver.is_sampled and self.task.objective.is_weighted_sum:
            self.cutoff_actions = self._update_by_update

    def _update_by_update(self, observation: Observation) -> Iterator[Array]:
        problem = self.problem(observation)
        precoders, goes_on = None, True
        for _ in self.cutoffs:
            if goes_on:
                solution = iwmmse(problem, 1, initial=precoders)
                precoders, goes_on = solution.precoders, solution.stop_reason == "max_iterations"
                action = encode(self.task, precoders, network=problem.network)
            yield action


def _checked_task(env: Env, *receiver_features: str, gives_precoders: bool = True) -> cfenv.Task:
    task = task_of(env)
    for feature in set(receiver_features) - task.receiver.supports:
        if feature != "gradient" or not task.receiver.uses_autograd:
            raise task.receiver.refusal(feature)
        trial = task.problem(task.draw(0), samples=2)  # It refuses unless autograd gets through.
        trial.gradient(trial.network.no_precoding())
    if gives_precoders:
        require_precoders(task)
    return task


def _keeping_the_defaults(env: Env, solver: str) -> cfenv.Policy:
    """The zero action of a task whose `solver` sets the precoders, in the time of one solve."""
    task = _checked_task(env, gives_precoders=solver != task_of(env).solver)

    def policy(observation: Observation) -> Array:
        solved(observed_problem(observation, task))
        return np.zeros(task.action_size, np.float32)

    return FunctionPolicy(policy)


def _on_the_downlink(factory: Factory) -> Callable[[cfenv.Task], Factory | None]:
    return lambda task: factory if isinstance(task, DownlinkTask) else None


@declares()
def iwmmse_policy(env: Env) -> cfenv.Policy:
    """The reference: I-WMMSE at the paper's settings."""
    if isinstance(task_of(env), TrafficTask):
        return reference_policy(env)
    if task_of(env).precoder_choice is None:
        return _keeping_the_defaults(env, "iwmmse")
    return _Reference(env)


@declares(stands_for=_on_the_downlink(downlink.wmmse_policy))
def wmmse_policy(env: Env) -> cfenv.Policy:
    """One I-WMMSE update."""
    return _Frozen(env, 1)


@declares(version=3)
def iwmmse_fast_policy(env: Env) -> cfenv.Policy:
    """I-WMMSE with safeguarded extrapolation."""
    policy = Solving(env, iwmmse_fast, iterates=iwmmse_fast_iterates)
    policy.cutoffs = {str(updates): _fast(env, updates) for updates in _FAST_UPDATES}
    return policy


@declares(version=2)
def iwmmse_fast_32_policy(env: Env) -> cfenv.Policy:
    """`iwmmse-fast` on only 32 samples, for a receiver that needs samples."""
    if not task_of(env).receiver.is_sampled:
        raise cfenv.UnsupportedTask("this receiver draws no samples: use iwmmse-fast")
    policy = Solving(env, iwmmse_fast, samples=FEW_SAMPLES, iterates=iwmmse_fast_iterates)
    for samples, updates in _FEWER_SAMPLES:
        policy.cutoffs[f"{updates} on {samples} samples"] = _fast(env, updates, samples)
    return policy


@declares()
def iwmmse_hurried_policy(env: Env) -> cfenv.Policy:
    """Three quick updates on 16 samples, from each UE's strongest direction."""
    if not task_of(env).receiver.is_sampled:
        raise cfenv.UnsupportedTask("this receiver draws no samples: use iwmmse-fast")

    def hurried(samples: int, updates: int, even: float) -> Solving:
        solve = partial(iwmmse_hurried, max_iterations=updates, even_share=even)
        return Solving(env, solve, samples=samples)

    policy = hurried(*_HURRIED)
    policy.cutoffs = {f"{each[1]} on {each[0]} samples": hurried(*each) for each in _OTHER_HURRIES}
    return policy


def _fast(env: Env, updates: int, samples: int | None = None) -> Solving:
    return Solving(env, partial(iwmmse_fast, max_iterations=updates), samples=samples)


@declares(version=2)
def iwmmse_converged_policy(env: Env) -> cfenv.Policy:
    """I-WMMSE to convergence, with restarts."""
    return Solving(env, iwmmse_converged)


@declares()
def iwmmse_search_policy(env: Env) -> cfenv.Policy:
    """For the sum SE: I-WMMSE from many starts, which switch UEs off and on again."""
    task = task_of(env)
    if not task.objective.is_weighted_sum or task.receiver.is_sampled:
        raise cfenv.UnsupportedTask("this search is for the sum SE without samples: use gradient")
    policy = Solving(env, iwmmse_search)
    for starts in _FEWER_STARTS:
        policy.cutoffs[str(starts)] = Solving(env, partial(iwmmse_search, starts=starts))
    return policy


@declares(stands_for=_on_the_downlink(downlink.gradient_policy), version=2)
def gradient_policy(env: Env) -> cfenv.Policy:
    """Ascent on the objective itself, also in the pilots and the bits if the task allows."""
    task = task_of(env)
    if needs_autograd(task):
        _checked_task(env, "torch", gives_precoders=False)
        factor = THOROUGH_SAMPLE_FACTOR if task.receiver.is_sampled else 1
        read = partial(observed_problem, task=task, samples=factor * task.samples)
        return FunctionPolicy(lambda observation: climb_action(read(observation)))
    if task.precoder_choice is None:
        return _keeping_the_defaults(env, "gradient")
    names = list(filter(task.chooses, SMOOTH_CHOICES))
    if names and not task.joint_pilots:
        return _choosing(env, names)
    if task.joint_pilots and "pilot_gradient" in task.receiver.supports:
        return Solving(env, joint_ascent, needs="pilot_gradient")
    if task.objective.is_max_min and not task.knowledge.is_exact:
        policy = Solving(env, hedged_ascent, needs="gradient")
        for steps in _HEDGED_STEPS:
            solve = partial(hedged_ascent, steps=steps)
            policy.cutoffs[str(steps)] = Solving(env, solve, needs="gradient")
        return policy
    if task.receiver.is_sampled:
        solve = partial(gradient_ascent, max_iterations=40, tolerance=1e-5)
        iterates = partial(gradient_iterates, evaluations=40)
        return Solving(env, solve, THOROUGH_SAMPLE_FACTOR, "gradient", iterates=iterates)
    return Solving(env, gradient_ascent, needs="gradient", iterates=gradient_iterates)


def _choosing(env: Env, names: list[str]) -> Solving:
    factor = THOROUGH_SAMPLE_FACTOR if task_of(env).receiver.is_sampled else 1
    solve = partial(choice_ascent, choices=names, evaluations=100 if names != ["bits"] else 50)
    policy = Solving(env, solve, factor, "gradient")
    if "pilot_matrices" in names:
        if "pilot_gradient" in task_of(env).receiver.supports:
            policy.cutoffs["pilot precoders alone"] = Solving(env, joint_ascent, needs=None)
        return policy
    for count in _FEWER_EVALUATIONS:
        solve = partial(choice_ascent, choices=names, evaluations=count)
        policy.cutoffs[str(count)] = Solving(env, solve, factor, "gradient")
    return policy


@declares(version=2)
def power_control_policy(env: Env) -> cfenv.Policy:
    """The best power for each UE, without precoding."""
    if not task_of(env).objective.is_max_min:
        return Solving(env, power_control, needs="gradient")
    return Solving(env, partial(power_control, tolerance=USUAL_TOLERANCE), needs=None)


@declares()
def mse_pilots_policy(env: Env) -> cfenv.Policy:
    """The pilots of least total estimation error (the paper's Remark 2), then I-WMMSE."""
    return _with_pilots(env, least_error_pilots, iwmmse)


@declares(version=3)
def separated_pilots_policy(env: Env) -> cfenv.Policy:
    """Pilots that keep partners apart and follow the data precoders, in turn with `iwmmse-fast`."""
    policy = _with_pilots(env, separated_pilots, iwmmse_fast, _MATCHING_ROUNDS)
    for updates, rounds in _FEWER_MATCHES:
        solve = partial(iwmmse_fast, max_iterations=updates)
        label = f"{rounds + 1} × {updates}"
        policy.cutoffs[label] = _with_pilots(env, separated_pilots, solve, rounds)
    return policy


def _with_pilots(
    env: Env,
    design: Callable[[cfenv.Network], Array],
    solve: Callable[..., Solution],
    rounds: int = 0,
) -> Solving:
    """`solve` under the pilots of `design`, and in more `rounds` under pilots that match it."""
    if not task_of(env).sets_pilots:
        raise cfenv.UnsupportedTask("this policy designs pilots: use a task with joint_pilots")

    def both(problem: cfenv.Problem) -> Solution:
        pilots = design(problem.network)
        found = solve(problem.with_pilot_precoders(pilots))
        for _ in range(rounds):
            pilots = matched_pilots(problem.network, found.precoders)
            found = solve(problem.with_pilot_precoders(pilots), initial=found.precoders)
        return replace(found, pilot_precoders=pilots)

    return Solving(env, both)


@declares({"action": STANDARD})
def no_precoding_policy(env: Env) -> cfenv.Policy:
    """Equal power on every antenna: the zero action."""
    size = task_of(env).action_size
    if task_of(env).knowledge.is_local:
        own = size // task_of(env).num_ues
        return cfenv.from_agents(lambda *_: lambda observation: np.zeros(own))(env)
    return FunctionPolicy(lambda observation: np.zeros(size, np.float32))


@declares()
def random_policy(env: Env) -> cfenv.Policy:
    """Gaussian precoders at full power, seeded by the observation."""
    task = _checked_task(env)

    def policy(observation: Observation) -> Array:
        network = rebuild(observation, task, guessed=False)[0]
        entries = observed_entries(observation, task)
        seed = zlib.crc32(b"".join(entries[key].tobytes() for key in _SEEDING if key in entries))
        return encode(task, random_precoders(network, seed), network=network)

    return FunctionPolicy(policy)


@declares()
def eigenbeam_policy(env: Env) -> cfenv.Policy:
    """One stream in each UE's strongest direction."""
    task = _checked_task(env)

    def policy(observation: Observation) -> Array:
        network = rebuild(observation, task, guessed=False)[0]
        return encode(task, eigenbeam(network), network=network)

    return FunctionPolicy(policy)


@declares({"action": STANDARD})
def equal_split_policy(env: Env) -> cfenv.Policy:
    """Each AP gives all the UEs that it serves the same power: the zero action."""
    downlink.downlink_task(env)
    return no_precoding_policy(env)
