"""The receivers, the objective and the action map in torch, through `cfenv.formulas`."""

import math
from typing import Any

import numpy as np
import torch

from cfenv.differentiable.batch import (
    ProblemBatch,
    Problems,
    check_precoders,
    check_tensor,
    checked,
    checked_device,
    checked_problems,
    prepare,
    sizes,
)
from cfenv.envs import choices
from cfenv.formulas import actions as action_map
from cfenv.formulas.actions import Decision
from cfenv.formulas.estimation import Statistics
from cfenv.formulas.quantisation import fidelity
from cfenv.objectives import DecisionObjective
from cfenv.radio.budgets import orthogonal_matrices, pilot_energy
from cfenv.radio.network import Network
from cfenv.receivers.problem import fixed_block_error
from cfenv.support.validation import UnsupportedTask


def spectral_efficiency(
    problems: Problems,
    precoders: torch.Tensor,
    pilot_precoders: torch.Tensor | None = None,
    *,
    bits: torch.Tensor | None = None,
    pilot_matrices: torch.Tensor | None = None,
) -> torch.Tensor:
    """Each UE's spectral efficiency, differentiable in all the tensors. It checks no limits.

    A sampled receiver uses each problem's own samples.

    Args:
        problems: B problems of one size and receiver, such as `envs.problems`, or the result of
            `prepare` or `draw`.
        precoders: complex (B, K, N, N), in √W.
        pilot_precoders: of the same shape, in place of the networks' own; under LSFD only.
        bits: real (B, M, K), in place of the problems' own; under LSFD with `fronthaul_bits`.
        pilot_matrices: complex (B, K, N, τ_p), in place of all other pilots; under LSFD only.

    Returns:
        (B, K) in bit/s/Hz, with the precision and device of `precoders`.
    """
    check_precoders("precoders", precoders, problems := checked(problems))
    batch = _in_double_precision(problems, precoders.device)
    statistics = _statistics(batch, pilot_precoders, pilot_matrices)
    if bits is not None:
        if batch.bits is None:
            raise ValueError("bits were given, but there are none to share: set fronthaul_bits")
        check_tensor("bits", bits, batch.bits.shape, batch, (torch.float32, torch.float64))
    if batch.bits is not None:
        shared = batch.bits if bits is None else bits.to(batch.bits.dtype)
        statistics = statistics._replace(fidelity=fidelity(shared, statistics.ue_antennas))
    rates = batch.receiver_part.tensor_rates(batch, statistics, precoders.to(batch.dtype))
    return (rates * batch.data_fraction[:, None] / math.log(2)).to(precoders.dtype.to_real())


def _in_double_precision(problems: Problems, device: torch.device) -> ProblemBatch:
    if isinstance(problems, ProblemBatch):
        problems = problems.in_double_precision
    return prepare(problems, torch.complex128, device)


def _statistics(batch: ProblemBatch, precoders: torch.Tensor | None, matrices: Any) -> Statistics:
    if matrices is None and precoders is None:
        return batch.statistics
    if batch.receiver_part.knowledge == "block":
        raise fixed_block_error()
    if precoders is None:
        batch.receiver_part.require("pilot_matrices")
        lengths = {problem.network.pilot_length for problem in batch.problems}
        if len(lengths) > 1:
            raise ValueError(
                f"problems mixes the pilot lengths {sorted(lengths)}: batch them apart"
            )
        check_tensor("pilot_matrices", matrices, (len(batch), *batch.shape[1::2], *lengths), batch)
        return batch.statistics_for(matrices, whole=True)
    if matrices is not None or batch.pilot_matrices is not None:
        raise ValueError("pilot_precoders were given beside pilot_matrices: leave one out")
    check_precoders("pilot_precoders", precoders, batch)
    return batch.statistics_for(precoders)


def decode(problems: Problems, actions: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor | None]:
    """The environment's map from actions to precoders.

    Args:
        problems: B problems of one size and receiver, such as `envs.problems`, or the result of
            `prepare` or `draw`.
        actions: real (B, action size), as the environment takes them.

    Returns:
        The precoders, complex (B, K, N, N), and the pilot precoders if the actions set them.
    """
    listed = checked(problems)
    chosen, actions, smooth = _under_choices(listed, actions)
    if chosen is not listed or any(numbers.any() for numbers in smooth.values()):
        raise UnsupportedTask(
            "these actions make other choices than the networks' own, which precoders do not "
            "say: use differentiable.reward"
        )
    return _decode(listed, actions)


def _decode(problems: Problems, actions: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor | None]:
    count, num_ues, antennas = sizes(problems)
    shapes = [(count, parts * num_ues * antennas**2) for parts in (1, 3)]
    if not isinstance(actions, torch.Tensor) or actions.shape not in shapes:
        raise ValueError(
            f"actions has shape {tuple(getattr(actions, 'shape', ()))}: give a tensor of shape "
            f"{shapes[0]}, or {shapes[1]} to set the pilots too"
        )
    if isinstance(problems, ProblemBatch):
        power = problems.precise_power
    else:
        power = torch.as_tensor(np.stack([problem.network.max_power for problem in problems]))
    return action_map.decode(actions, power.to(actions.device, actions.dtype), antennas)


def _task(problems: Problems) -> Any:
    return (problems if isinstance(problems, ProblemBatch) else problems[0]).task


def reward(problems: Problems, actions: torch.Tensor) -> torch.Tensor:
    """The environment's reward, differentiable in the actions.

    The choices "serving" and "pilots" are played, but have no gradient. Dynamics that pay
    something else than the objective, such as traffic, are refused.

    Args:
        problems: B problems of one size and receiver, such as `envs.problems`, or the result of
            `prepare` or `draw`.
        actions: real (B, action size), as the environment takes them.

    Returns:
        Each problem's objective, (B,).
    """
    listed = checked(problems)
    if (task := _task(listed)) is not None and not task.parts.dynamics.pays_the_objective:
        raise UnsupportedTask(
            f"dynamics is {task.dynamics!r}, whose reward is not the objective: build yours from "
            "differentiable.decode and differentiable.spectral_efficiency"
        )
    if getattr(actions, "dtype", None) == torch.float32:
        checked_device(actions.device)
        return reward(listed, actions.double()).float()
    chosen, actions, smooth = _under_choices(listed, actions)
    precoders, pilot_precoders = _decode(chosen, actions)
    batch = _in_double_precision(chosen, precoders.device)
    fields = {name: _SMOOTH[name](numbers, batch) for name, numbers in smooth.items()}
    efficiency = spectral_efficiency(batch, precoders, pilot_precoders, **fields)
    fields |= {"precoders": precoders} | (
        {} if pilot_precoders is None else {"pilot_precoders": pilot_precoders}
    )
    if not isinstance(batch.goal, DecisionObjective):
        return batch.goal.value(efficiency, batch.weights)
    rewards = []
    for row, problem in enumerate(batch.problems):
        network = _InTorch(problem.network, batch)
        own = map(batch.tensor, problem.decision(problem.network.pilot_precoders))
        decision = Decision(*own)._replace(**{name: each[row] for name, each in fields.items()})
        rewards.append(batch.goal.reward(efficiency[row], decision, network))
    return torch.stack(rewards)


class _InTorch:
    """A network whose arrays are tensors like those of a batch."""

    def __init__(self, network: Network, batch: ProblemBatch) -> None:
        self._network, self._batch = network, batch

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._network, name)
        return self._batch.tensor(value) if isinstance(value, np.ndarray) else value


def _under_choices(
    problems: Problems, actions: Any
) -> tuple[Problems, Any, dict[str, torch.Tensor]]:
    """The problems under any discrete choices, the precoders' numbers, and the other choices'."""
    task = _task(problems)
    shape = getattr(actions, "shape", ())
    if task is None or not task.choice_size or shape != (len(problems), task.action_size):
        return problems, actions, {}
    rest, smooth = choices.split(actions, task.num_ues, task.choice_widths)
    discrete = [name for name in choices.DISCRETE if name in smooth]
    numbers = {name: smooth.pop(name).detach().cpu().double().numpy() for name in discrete}
    chosen, changed = [], False
    for row, problem in enumerate(checked_problems(problems) if discrete else ()):
        wanted = choices.decoded(numbers, row, task, problem.network)
        own = problem.decision(problem.network.pilot_precoders)
        is_own = all(np.array_equal(value, getattr(own, name)) for name, value in wanted.items())
        chosen.append(problem if is_own else problem.with_choices(**wanted))
        changed |= not is_own
    return chosen if changed else problems, rest, smooth


def _bits(numbers: torch.Tensor, batch: ProblemBatch) -> torch.Tensor:
    return batch.fronthaul_bits * action_map.decode_shares(numbers, batch.usual_shares)


def _pilot_matrices(numbers: torch.Tensor, batch: ProblemBatch) -> torch.Tensor:
    usual, energy = (
        batch.tensor(np.stack([function(each.network) for each in batch.problems]))
        for function in (orthogonal_matrices, pilot_energy)
    )
    return action_map.decode_matrices(numbers, usual, energy)


_SMOOTH = {"bits": _bits, "pilot_matrices": _pilot_matrices}
