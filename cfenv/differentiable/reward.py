"""The receivers, the objective and the action map in torch, through `cfenv.formulas`."""

import math

import torch

from cfenv.differentiable.batch import Problems, check_precoders, checked_problems, prepare
from cfenv.formulas import actions as action_map
from cfenv.receivers.problem import fixed_block_error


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

    Args:
        problems: B problems of one size and receiver, such as `envs.problems`, or the result of
            `prepare`.
        actions: real (B, action size), as the environment takes them.

    Returns:
        Each problem's objective, (B,).
    """
    precoders, pilot_precoders = decode(problems, actions)
    batch = prepare(problems, precoders.dtype, precoders.device)
    return batch.goal.value(spectral_efficiency(batch, precoders, pilot_precoders), batch.weights)
