"""The receivers, the objective and the action map in torch, through `cfenv.formulas`."""

import math
from typing import Any

import numpy as np
import torch

from cfenv.differentiable.batch import (
    ProblemBatch,
    Problems,
    check_precoders,
    checked_problems,
    prepare,
)
from cfenv.envs import choices
from cfenv.formulas import actions as action_map
from cfenv.formulas.actions import Decision
from cfenv.objectives import DecisionObjective
from cfenv.radio.network import Network
from cfenv.receivers import Problem
from cfenv.receivers.problem import fixed_block_error
from cfenv.validation import UnsupportedTask


def spectral_efficiency(
    problems: Problems, precoders: torch.Tensor, pilot_precoders: torch.Tensor | None = None
) -> torch.Tensor:
    """Each UE's spectral efficiency, differentiable in the precoders.

    A sampled receiver uses each problem's own samples.

    Args:
        problems: B problems of one size and receiver, such as `envs.problems`, or the result of
            `prepare`.
        precoders: complex (B, K, N, N), in √W.
        pilot_precoders: of the same shape, in place of the networks' own; under LSFD only.

    Returns:
        (B, K) in bit/s/Hz, with the precision and device of `precoders`.
    """
    check_precoders("precoders", precoders, checked_problems(problems))
    batch = prepare(problems, precoders.dtype, precoders.device)
    if pilot_precoders is None:
        statistics = batch.statistics
    elif batch.receiver_part.knowledge == "block":
        raise fixed_block_error()
    else:
        check_precoders("pilot_precoders", pilot_precoders, batch.problems)
        statistics = batch.statistics_for(pilot_precoders)

    rates = batch.receiver_part.tensor_rates(batch, statistics, precoders)
    return rates * batch.data_fraction[:, None] / math.log(2)


def decode(problems: Problems, actions: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor | None]:
    """The environment's map from actions to precoders.

    Args:
        problems: B problems of one size and receiver, such as `envs.problems`, or the result of
            `prepare`.
        actions: real (B, action size), as the environment takes them.

    Returns:
        The precoders, complex (B, K, N, N), and the pilot precoders if the actions set them.
    """
    listed = checked_problems(problems)
    chosen, actions = _under_choices(listed, actions)
    if chosen is not listed:
        raise UnsupportedTask(
            "these actions choose other APs or pilots than the networks' own, which precoders do "
            "not say: use differentiable.reward"
        )
    return _decode(listed, actions)


def _decode(
    listed: list[Problem], actions: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor | None]:
    _, num_ues, _, antennas = listed[0].network.shape
    shapes = [(len(listed), parts * num_ues * antennas**2) for parts in (1, 3)]
    if not isinstance(actions, torch.Tensor) or actions.shape not in shapes:
        raise ValueError(
            f"actions has shape {tuple(getattr(actions, 'shape', ()))}: give a tensor of shape "
            f"{shapes[0]}, or {shapes[1]} to set the pilots too"
        )
    power = actions.new_tensor([problem.network.max_power.tolist() for problem in listed])
    return action_map.decode(actions, power, antennas)


def reward(problems: Problems, actions: torch.Tensor) -> torch.Tensor:
    """The environment's reward, differentiable in the actions.

    The choices of APs and pilots are played, but have no gradient. Dynamics that pay something
    else than the objective, such as traffic, are refused.


    Args:
        problems: B problems of one size and receiver, such as `envs.problems`, or the result of
            `prepare`.
        actions: real (B, action size), as the environment takes them.

    Returns:
        Each problem's objective, (B,).
    """
    listed = checked_problems(problems)
    if (task := listed[0].task) is not None and not task.parts.dynamics.pays_the_objective:
        raise UnsupportedTask(
            f"dynamics is {task.dynamics!r}, whose reward is not the objective: build yours from "
            "differentiable.decode and differentiable.spectral_efficiency"
        )
    chosen, actions = _under_choices(listed, actions)
    precoders, pilot_precoders = _decode(chosen, actions)
    batch = prepare(problems if chosen is listed else chosen, precoders.dtype, precoders.device)
    efficiency = spectral_efficiency(batch, precoders, pilot_precoders)
    if not isinstance(batch.goal, DecisionObjective):
        return batch.goal.value(efficiency, batch.weights)
    rewards = []
    for row, problem in enumerate(chosen):
        network = _InTorch(problem.network, batch)
        own = map(batch.tensor, problem.decision(problem.network.pilot_precoders))
        decision = Decision(*own)._replace(precoders=precoders[row])
        if pilot_precoders is not None:
            decision = decision._replace(pilot_precoders=pilot_precoders[row])
        rewards.append(batch.goal.reward(efficiency[row], decision, network))
    return torch.stack(rewards)


class _InTorch:
    """A network whose arrays are tensors like those of a batch."""

    def __init__(self, network: Network, batch: ProblemBatch) -> None:
        self._network, self._batch = network, batch

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._network, name)
        return self._batch.tensor(value) if isinstance(value, np.ndarray) else value


def _under_choices(problems: list[Problem], actions: Any) -> tuple[list[Problem], Any]:
    """The problems under the actions' choices, if those change any, and the rest of the actions."""
    task = problems[0].task
    shape = getattr(actions, "shape", ())
    if task is None or not task.choice_size or shape != (len(problems), task.action_size):
        return problems, actions
    rest, numbers = choices.split(actions, task.num_ues, task.choice_widths)
    numbers = {name: each.detach().cpu().double().numpy() for name, each in numbers.items()}
    chosen, changed = [], False
    for row, problem in enumerate(problems):
        wanted = choices.decoded(numbers, row, problem.network)
        own = problem.decision(problem.network.pilot_precoders)
        is_own = all(np.array_equal(value, getattr(own, name)) for name, value in wanted.items())
        chosen.append(problem if is_own else problem.with_choices(**wanted))
        changed |= not is_own
    return chosen if changed else problems, rest
