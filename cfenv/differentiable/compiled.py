"""The objective as a torch function whose value and gradient come from the kernels."""

from typing import Any

import numpy as np
import torch

from cfenv.differentiable.batch import Problems, check_precoders, check_tensor, checked_problems
from cfenv.receivers import Problem
from cfenv.support.arrays import Array


def compiled_objective(
    problems: Problems,
    precoders: torch.Tensor,
    pilot_precoders: torch.Tensor | None = None,
    *,
    bits: torch.Tensor | None = None,
) -> torch.Tensor:
    """The objective from the compiled kernels on the CPU, with a first derivative only.

    Args:
        problems: B problems of one size and receiver, such as `envs.problems`, or the result of
            `prepare`.
        precoders: complex (B, K, N, N), in √W.
        pilot_precoders: of the same shape, in place of the networks' own; under "lsfd-mr" only.
        bits: real (B, M, K), in place of the problems' own; not together with `pilot_precoders`.

    Returns:
        Each problem's objective, (B,).
    """
    listed = checked_problems(problems)
    check_precoders("precoders", precoders, listed)
    if bits is not None:
        if pilot_precoders is not None:
            raise ValueError("bits were given with pilot_precoders: use spectral_efficiency")
        shape = len(listed), *listed[0].network.shape[:2]
        check_tensor("bits", bits, shape, listed, (torch.float32, torch.float64))
        return _Objective.apply(listed, _with_bits, precoders, bits)
    if pilot_precoders is None:
        return _Objective.apply(listed, _value_and_slopes, precoders)
    check_precoders("pilot_precoders", pilot_precoders, listed)
    if "pilot_gradient" not in listed[0].receiver_part.supports:
        raise ValueError(
            f"receiver is {listed[0].receiver!r}, which has no compiled pilot gradient: "
            "use spectral_efficiency"
        )
    return _Objective.apply(listed, _value_and_slopes, precoders, pilot_precoders)


def _value_and_slopes(problem: Problem, data: Array, *pilots: Array) -> tuple[Any, ...]:
    if pilots:
        efficiency, *slopes = problem.with_pilot_precoders(pilots[0]).joint_gradient(data)
    else:
        efficiency, *slopes = problem.gradient(data)
    return problem.value(efficiency, data, *pilots), *slopes


def _with_bits(problem: Problem, data: Array, bits: Array) -> tuple[Any, ...]:
    chosen = problem.with_choices(bits=bits)
    efficiency, slopes = chosen.choice_gradient(data)
    return chosen.value(efficiency, data), slopes["precoders"], slopes["bits"]


class _Objective(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, problems: list[Problem], solve: Any, *inputs: torch.Tensor
    ) -> torch.Tensor:
        arrays = [tensor.numpy(force=True) for tensor in inputs]
        values, *slopes = zip(*map(solve, problems, *arrays), strict=True)
        context.save_for_backward(
            *(like.new_tensor(np.stack(slope)) for slope, like in zip(slopes, inputs, strict=True))
        )
        return inputs[0].real.new_tensor(values)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, outer: torch.Tensor) -> Any:
        slopes = ((outer * slope.movedim(0, -1)).movedim(-1, 0) for slope in context.saved_tensors)
        return None, None, *slopes
