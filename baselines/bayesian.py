"""The Bayesian policy for soundings: climb the objective's mean over networks that may be true."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

import cfenv
from cfenv.envs.batching import FunctionPolicy
from cfenv.envs.policies import declares, require_precoders
from cfenv.formulas.algebra import adjoint, squared_norm, trace
from cfenv.formulas.links import by_blocks
from cfenv.solvers.wmmse import iwmmse
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.actions import encode, widened
from cfenv.tasks.knowledge import Sounded
from cfenv.tasks.layout import rebuild
from cfenv.tasks.task import EnvOrTask, task_of

from .local_model.ladders import Ladder, chosen_shapes, hermitian_roots, numbers_of
from .local_model.model import Rungs
from .local_model.policies import Correct
from .posterior import Posterior, Prior, check_size

_LEAST_LOG_POWER, _NUDGE = -20.0, 0.02
# The evaluations of the policy, and the draws and evaluations of its cut-offs.
_EVALUATIONS, _CUTOFFS = 30, ((4, 5), (4, 15), (8, 15), (16, 20))
# Under a network's correction: the prior behind the mean network, and the solver's steps on that.
_QUICK, _QUICK_STEPS = Prior(draws=6, shapes=400, sharp=np.inf), 14
# The shares of each UE's power that the rungs of its ladder spread as its links suggest.
_SPREADS = np.array([0, 0.003, 0.015, 0.06, 0.25])


def climb_mean(
    problems: Sequence[cfenv.Problem], start: Array, evaluations: int, stage: int = 1
) -> Array:
    """L-BFGS on the mean of one of the objective's smooth stages, in directions and log powers."""
    from scipy.optimize import minimize

    stages, network = problems[0].goal.smooth_stages(), problems[0].network
    smooth = [replace(problem, goal=stages[min(stage, len(stages) - 1)]) for problem in problems]
    powers = squared_norm(start).clip(min=1e-30)
    even = network.no_precoding() / np.sqrt(network.max_power)[:, None, None]
    shapes = start / np.sqrt(powers)[:, None, None] + _NUDGE * even

    def unpack(point: Array) -> tuple[Array, Array, Array]:
        free = point[len(powers) :].view(complex).reshape(start.shape)
        norms = np.sqrt(squared_norm(free))[:, None, None]
        return (
            free / norms,
            norms,
            np.sqrt(network.max_power * np.exp(point[: len(powers)]))[:, None, None],
        )

    def cost(point: Array) -> tuple[float, Array]:
        directions, norms, amplitudes = unpack(point)
        precoders, value, slope = amplitudes * directions, 1e-300, np.zeros_like(start)
        for problem in smooth:
            efficiency, own = problem.gradient(precoders)
            value, slope = value + problem.value(efficiency, precoders), slope + own
        slope *= amplitudes / abs(value)
        outward = (directions.conj() * slope).real.sum((1, 2))
        turning = (slope - outward[:, None, None] * directions) / norms
        return -np.sign(value) * np.log(abs(value)), -np.concatenate(
            [outward / 2, turning.ravel().view(float)]
        )

    logs = np.log(powers / network.max_power).clip(_LEAST_LOG_POWER, 0)
    bounds = [(_LEAST_LOG_POWER, 0)] * len(logs) + [(None, None)] * (2 * start.size)
    first = np.concatenate([logs, (2 * shapes).ravel().view(float)])
    found = minimize(
        cost, first, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": evaluations}
    )
    directions, _, amplitudes = unpack(found.x)
    return amplitudes * directions


def _sounded_task(env: EnvOrTask) -> cfenv.Task:
    task, receiver = task_of(env), task_of(env).receiver
    if not isinstance(task.knowledge, Sounded) or not task.dynamics.pays_the_objective:
        raise cfenv.UnsupportedTask("this policy plays one step from soundings: use gradient")
    if receiver.is_sampled or receiver.sees_a_block:
        raise cfenv.UnsupportedTask("this policy needs a receiver in closed form: use gradient")
    receiver.require("updates")
    receiver.require("line_of_sight")
    require_precoders(task)
    if task.joint_pilots:
        raise cfenv.UnsupportedTask("joint_pilots is true, but this policy sets no pilots")
    return task


def _start(problem: cfenv.Problem) -> Array:
    if problem.goal.sees_the_decision:
        return problem.network.no_precoding()
    return iwmmse(problem).precoders


def _decide(
    task: cfenv.Task, draws: int, evaluations: int, prior: Prior, observation: Observation
) -> Array:
    shown = rebuild(observation, task, guessed=False)[0]
    posterior = Posterior(shown, task.soundings, prior, draws)
    start = _start(task.problem(posterior.mean()))
    precoders = climb_mean(list(map(task.problem, posterior.draws())), start, evaluations)
    return encode(task, precoders, network=shown)


@declares()
def bayesian_policy(env: EnvOrTask, prior: Prior | None = None) -> cfenv.Policy:
    """For soundings: the best precoders on average over the networks that may be behind them."""
    task, prior = _sounded_task(env), prior or Prior()
    check_size(task, prior)
    policy = FunctionPolicy(partial(_decide, task, prior.draws, _EVALUATIONS, prior))
    vars(policy)["cutoffs"] = {
        f"{count} on {draws} draws": partial(_decide, task, draws, count, prior)
        for draws, count in _CUTOFFS
    }
    return policy


def ladder_of(observation: Observation, task: cfenv.Task) -> Ladder:
    """The solver's answer on the mean network, spread more and more, and what it rests on."""
    shown = rebuild(observation, task, filter_rounding=False, guessed=False)[0]
    posterior = Posterior(shown, task.soundings, _QUICK, _QUICK.draws)
    problem = task.problem(network := posterior.mean())
    precoders = climb_mean([problem], _start(problem), _QUICK_STEPS, stage=0)
    efficiency, snr = problem.spectral_efficiency(precoders), network.gains * network.max_power
    sent = precoders @ adjoint(precoders) / network.max_power[:, None, None]
    heard = snr * trace(sent)
    shares = heard / (1 + heard.sum(1, keepdims=True))
    telling = shares**2 / (shares**2).sum(0).clip(min=1e-300)
    blocks = by_blocks(network.total_correlation, network.ue_antennas)[
        ..., :: network.ap_antennas + 1
    ]
    links = blocks.sum(-1).reshape(*snr.shape, *sent.shape[1:]).mT
    usual = np.einsum("mk,mkab->kab", telling / trace(links).clip(min=1e-300), links)
    usual *= trace(sent)[:, None, None]
    shapes = hermitian_roots(sent[:, None] + _SPREADS[:, None, None] * (usual - sent)[:, None])

    doubts = posterior.doubts.reshape(snr.shape)
    value = (efficiency / network.weights.clip(min=1e-9)).clip(min=1e-9)
    strongest = np.sort(snr, 0)[::-1][np.minimum(range(4), len(snr) - 1)]
    logs = [value, value / value.min(), trace(sent), shares.sum(0), shares.max(0), *strongest]
    columns = [
        *np.log(np.array(logs) + 1e-9) / 3,
        np.log(value / value.min()).clip(max=0.5) * 4,
        (telling * doubts).sum(0) * 2,
        np.sqrt(((telling * doubts) ** 2).sum(0)) * 2,
        (shares * (1 - shares) * doubts).sum(0),
        *(squared_norm(each) / trace(sent).clip(min=1e-150) ** 2 for each in (sent, usual)),
        trace(sent @ usual) / trace(sent).clip(min=1e-150) ** 2,
        0 * value + (network.line_of_sight is not None),
        0 * value + np.log(network.ap_antennas / network.ue_antennas),
    ]
    own = np.array(columns).T
    worst = value.min() ** 8 / value**8
    seen = np.concatenate([own, 0 * own + worst @ own / worst.sum()], 1, dtype=np.float32)
    nothing = np.zeros(shapes.shape[:2])
    return Ladder(seen.clip(-6, 6), np.zeros((len(own), 3)), Rungs(shapes, nothing, nothing))


def corrected_policy(env: EnvOrTask, correct: Correct) -> cfenv.Policy:
    """The solver on the mean network, with a network's correction of each UE's precoder."""
    check_size(task := _sounded_task(env), _QUICK)

    def decide(observation: Observation) -> Array:
        ladder = ladder_of(observation, task)
        numbers = numbers_of(chosen_shapes(ladder, correct(ladder.observation)))
        return widened(task, numbers.ravel())

    return FunctionPolicy(decide)
