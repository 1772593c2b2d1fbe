"""The receivers, the objective and the action map in torch, through `cfenv.formulas`."""

import math
import warnings
from collections.abc import Mapping
from functools import partial
from typing import cast

import numpy as np
import torch

from cfenv.channels.network import Network
from cfenv.differentiable.batch import (
    REAL_TYPES,
    ProblemBatch,
    Problems,
    batch_for,
    check_precoders,
    check_tensor,
    double,
    metered,
)
from cfenv.differentiable.compiled import compiled_objective, has_compiled_gradient
from cfenv.formulas import actions as action_map
from cfenv.formulas.quantisation import fidelity
from cfenv.objectives import DecisionObjective
from cfenv.receivers import autograd
from cfenv.receivers.choice import Choice
from cfenv.receivers.problem import fixed_block_error
from cfenv.support.arrays import Tensor, either
from cfenv.support.validation import UnsupportedTask
from cfenv.tasks.actions import choice_numbers, decided, precoders_of
from cfenv.tasks.task import Task

Values = Mapping[str, torch.Tensor]
# The smooth choices that `Receiver.tensor_rates` takes for many problems at once.
_BATCHED = {"pilot_precoders", "bits", "pilot_matrices"}


class NoGradient(UserWarning):
    """Some numbers of an action that wants gradients make a discrete choice."""


@metered
def spectral_efficiency(
    problems: Problems,
    precoders: torch.Tensor,
    pilot_precoders: torch.Tensor | None = None,
    *,
    bits: torch.Tensor | None = None,
    pilot_matrices: torch.Tensor | None = None,
    **choices: torch.Tensor,
) -> torch.Tensor:
    """Each UE's spectral efficiency, differentiable in all the tensors. It checks no power limit.

    A sampled receiver uses each problem's own samples.

    Args:
        problems: B problems of one size and receiver, such as `envs.problems`, or the result of
            `prepare` or `draw`.
        precoders: complex (B, K, N, N), in √W.
        pilot_precoders: of the same shape, in place of the networks' own; under LSFD only.
        bits: real (B, M, K), in place of the problems' own; under LSFD with `fronthaul_bits`.
        pilot_matrices: complex (B, K, N, τ_p), in place of all other pilots; under LSFD only.
        **choices: the values of your own smooth choices, (B, ...), by name.

    Returns:
        (B, K) in bit/s/Hz, with the precision and device of `precoders`.
    """
    check_precoders("precoders", precoders, batch := batch_for(problems, precoders))
    given = {"pilot_precoders": pilot_precoders, "bits": bits, "pilot_matrices": pilot_matrices}
    values = {key: value for key, value in (given | choices).items() if value is not None}
    _check_pilots(batch, pilot_precoders, pilot_matrices)
    if bits is not None:
        if batch.bits is None:
            raise ValueError("bits were given, but there are none to share: set fronthaul_bits")
        check_tensor("bits", bits, batch.bits.shape, batch, REAL_TYPES)
    if _goes_one_by_one(batch, values):
        rows = zip(batch.problems, *_each(batch, precoders, values), strict=True)
        efficiency = torch.stack([either(autograd.efficiency(p.decoder, n, f)) for p, n, f in rows])
        return efficiency.to(precoders.dtype.to_real())
    sent = pilot_matrices if pilot_precoders is None else pilot_precoders
    whole = pilot_precoders is None
    statistics = batch.statistics if sent is None else batch.statistics_for(sent, whole)
    if batch.bits is not None:
        shared = batch.bits if bits is None else bits.to(batch.bits.dtype)
        statistics = statistics._replace(fidelity=fidelity(either(shared), statistics.ue_antennas))
    rates = batch.receiver.tensor_rates(batch, statistics, double(precoders, batch.device))
    return (rates * batch.networks.data_fraction[:, None] / math.log(2)).to(
        precoders.dtype.to_real()
    )


def _check_pilots(
    batch: ProblemBatch, precoders: torch.Tensor | None, matrices: torch.Tensor | None
) -> None:
    if batch.receiver.sees_a_block and not (matrices is precoders is None):
        raise fixed_block_error()
    if precoders is not None:
        if matrices is not None or batch.pilot_matrices is not None:
            raise ValueError("pilot_precoders were given beside pilot_matrices: leave one out")
        check_precoders("pilot_precoders", precoders, batch)
    elif matrices is not None:
        batch.receiver.require("pilot_matrices")
        lengths = {problem.network.pilot_length for problem in batch.problems}
        if len(lengths) > 1:
            raise ValueError(
                f"problems mixes the pilot lengths {sorted(lengths)}: batch them apart"
            )
        check_tensor("pilot_matrices", matrices, (len(batch), *batch.shape[1::2], *lengths), batch)


def _goes_one_by_one(batch: ProblemBatch, values: Values) -> bool:
    """Whether a part that is written for one network takes part."""
    task = batch.task
    is_own = task is not None and (
        task.limit is not None
        or any(choice.is_smooth and not choice.has_usual_numbers for choice in task.choices)
    )
    return is_own or not (batch.receiver.has_tensor_rates and values.keys() <= _BATCHED)


def _each(
    batch: ProblemBatch, precoders: torch.Tensor, values: Values
) -> tuple[list[Network], list[Tensor]]:
    """Each problem's network under its row of `values`, and the precoders that are sent."""
    networks, sent = [], []
    for row, problem in enumerate(batch.problems):
        own = {key: double(value[row], batch.device) for key, value in values.items()}
        networks.append(autograd.network_under(problem, own, either(precoders)))
        asked = double(precoders[row], batch.device)
        sent.append(asked if problem.limit is None else problem.limit(networks[-1], asked))
    return networks, sent


def decode(problems: Problems, actions: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor | None]:
    """The environment's map from actions to precoders.

    Args:
        problems: B problems of one size and receiver, such as `envs.problems`, or the result of
            `prepare` or `draw`.
        actions: real (B, action size), as the environment takes them.

    Returns:
        The precoders, complex (B, K, N, N), and the pilot precoders if the actions set them.
    """
    batch = batch_for(problems, actions, is_compiled=True)
    if getattr(actions, "dtype", None) in (torch.bfloat16, torch.float16):
        actions = actions.float()
    chosen, actions, smooth, _ = _under_discrete_choices(batch, actions)
    if chosen is not batch or any(numbers.any() for numbers in smooth.values()):
        raise UnsupportedTask(
            "these actions make other choices than the networks' own, which precoders do not "
            "say: use differentiable.reward"
        )
    return _decode(batch, actions)


def _decode(batch: ProblemBatch, actions: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor | None]:
    task, count, (_, num_ues, _, antennas) = batch.task, len(batch), batch.shape
    if task is not None and not ((own := task.precoder_choice) and own.has_usual_numbers):
        shape, types = (count, task.action_size - task.choice_size), REAL_TYPES
        check_tensor("actions", actions, shape, batch, types)
        if own and own.reads:
            known = batch.known_networks()
            return either(own.decode_all(task, known, either(actions))), None
        data, pilots = zip(*map(precoders_of, batch.problems, actions), strict=True)
        return (
            torch.stack([torch.as_tensor(each, device=actions.device) for each in data]),
            torch.stack(pilots) if task.joint_pilots else None,
        )
    shapes = [(count, parts * num_ues * antennas**2) for parts in (1, 3)]
    if not isinstance(actions, torch.Tensor) or actions.shape not in shapes:
        raise ValueError(
            f"actions has shape {tuple(getattr(actions, 'shape', ()))}: give a tensor of shape "
            f"{shapes[0]}, or {shapes[1]} to set the pilots too"
        )
    return either(
        action_map.decode(either(actions), batch.networks.max_power.to(actions.dtype), antennas)
    )


def reward(problems: Problems, actions: torch.Tensor) -> torch.Tensor:
    """The environment's reward, differentiable in the actions.

    Discrete choices, such as "serving" and "pilots", are played, but have no gradient, and a
    `NoGradient` warning says so. Dynamics that pay something else than the objective, such as
    traffic, are refused.

    Args:
        problems: B problems of one size and receiver, such as `envs.problems`, or the result of
            `prepare` or `draw`.
        actions: real (B, action size), as the environment takes them, or A of them for each
            problem, (B, A, action size). They may have any precision, such as bfloat16.

    Returns:
        Each action's objective, (B,) or (B, A), on the actions' device, and in float32 unless the
        actions are float64.
    """
    batch = batch_for(problems, actions)
    if (task := batch.task) is not None and not task.dynamics.pays_the_objective:
        raise UnsupportedTask(
            f"dynamics is {task.dynamics.name!r}, whose reward is not the objective: build yours "
            "from differentiable.decode and differentiable.spectral_efficiency"
        )
    discrete = [choice.key for choice in task.choices if not choice.is_smooth] if task else []
    if discrete and getattr(actions, "requires_grad", False) and torch.is_grad_enabled():
        warnings.warn(
            f"no gradient flows to the numbers for {' and '.join(discrete)}, as such a choice is "
            "discrete: learn it from rewards, as `cfenv train reinforce` does, or search over it",
            NoGradient,
            stacklevel=2,
        )
    if not isinstance(actions, torch.Tensor) or not actions.is_floating_point():
        kind = getattr(actions, "dtype", type(actions).__name__)
        raise ValueError(f"actions has type {kind}: give a torch tensor of real numbers")
    found = (_rewards_of_many if actions.ndim == 3 else _reward)(batch, actions.double())
    return found.to(torch.promote_types(actions.dtype, torch.float32))


def _rewards_of_many(batch: ProblemBatch, actions: torch.Tensor) -> torch.Tensor:
    task, (_, count, size) = batch.task, actions.shape
    check_tensor("actions", actions, (len(batch), count or 1, size), batch, REAL_TYPES)
    if not batch.is_compiled:
        batch.check_fit(count)
    parts = batch.receiver, batch.goal, *(task.decisions if task else ())
    # `vmap` cannot enter the kernels or a discrete choice, and may not suit a user's own part.
    if batch.is_compiled or (task and task.choices) or not all(p.is_built_in for p in parts):
        return torch.stack([_reward(batch, each) for each in actions.unbind(1)], 1)
    return torch.vmap(partial(_reward, batch), 1, 1)(actions)


@metered
def _reward(batch: ProblemBatch, actions: torch.Tensor) -> torch.Tensor:
    task = batch.task
    if batch.is_compiled and task is not None and has_compiled_gradient(task):
        check_tensor("actions", actions, (len(batch), task.action_size), batch, REAL_TYPES)
        return compiled_objective(batch, *_decode(batch, actions))
    batch, actions, smooth, known = _under_discrete_choices(batch, actions)
    chosen, values = batch, {}
    for choice in task.choices if task else ():
        if choice.key in smooth:
            values[choice.key] = _decoded(choice, batch, known, smooth[choice.key])
    if task and task.precoder_choice is None:  # The solver's precoders count as constants.
        on_host = {key: value.numpy(force=True) for key, value in values.items()}
        each = enumerate(batch.problems)
        solved = [p.under({key: v[row] for key, v in on_host.items()}) for row, p in each]
        chosen = batch_for(solved, actions)
    precoders, pilot_precoders = _decode(chosen, actions)
    if pilot_precoders is not None:
        values["pilot_precoders"] = pilot_precoders
    efficiency = spectral_efficiency(batch, precoders, **values)
    goal, rewards = batch.goal, []
    if not isinstance(goal, DecisionObjective) and not _goes_one_by_one(batch, values):
        return either(goal.value(either(efficiency), batch.networks.weights))
    rows = zip(batch.problems, efficiency, *_each(batch, precoders, values), strict=True)
    for problem, own, network, sent in rows:
        if isinstance(goal, DecisionObjective):
            rewards.append(goal.reward(own, autograd.decision(problem, network, sent), network))
        else:
            rewards.append(goal.value(own, network.weights))
    return torch.stack(either(rewards))


def _under_discrete_choices(
    problems: ProblemBatch, actions: torch.Tensor
) -> tuple[ProblemBatch, torch.Tensor, dict[str, torch.Tensor], list[Network]]:
    """The problems under any discrete choices, the precoders' numbers, and the other choices'.

    The last are the networks that those refer to, if there are discrete choices.
    """
    task = problems.task
    shape = getattr(actions, "shape", ())
    if task is None or not task.choice_size or shape != (len(problems), task.action_size):
        return problems, actions, {}, []
    rest, smooth = either(choice_numbers(task, either(actions)))
    discrete = [choice for choice in task.choices if not choice.is_smooth]
    numbers = {c.key: smooth.pop(c.key).detach().cpu().double().numpy() for c in discrete}
    chosen, known, changed = [], [], False
    for row, problem in enumerate(problems.problems if discrete else ()):
        own = problem.known_network
        wanted, network = decided(numbers, row, task, own)
        now = {c.key: problem.chosen.get(c.key, c.default(task, own)) for c in discrete}
        is_same = all(np.array_equal(wanted[key], now[key]) for key in wanted)
        chosen.append(problem if is_same else problem.under(wanted))
        known.append(network)
        changed |= not is_same
    return batch_for(chosen, actions) if changed else problems, rest, smooth, known


def _decoded(
    choice: Choice, batch: ProblemBatch, known: list[Network], numbers: torch.Tensor
) -> torch.Tensor:
    """A smooth choice's values, (B, ...)."""
    task = cast(Task, batch.task)
    shaped = choice.shaped(task, either(numbers))
    if choice.has_usual_numbers:  # Ours take a leading axis.
        return either(choice.decode(task, batch.known_networks(known), shaped))
    rows = zip(known or [problem.known_network for problem in batch.problems], shaped, strict=True)
    return torch.stack(
        [either(choice.decode(task, autograd.in_torch(n, own), own)) for n, own in rows]
    )
