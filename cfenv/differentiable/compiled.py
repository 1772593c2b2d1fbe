"""The weighted sum SE as a torch function whose value and gradient come from the kernels."""

from typing import Any

import numpy as np
import torch

from cfenv.arrays import Array
from cfenv.differentiable.batch import Problems, check_precoders, checked_problems
from cfenv.receivers import Problem
from cfenv.receivers.compiled import MaximumRatio


def compiled_objective(
    problems: Problems, precoders: torch.Tensor, pilot_precoders: torch.Tensor | None = None
) -> torch.Tensor:
    """The weighted sum SE, (B,), of precoders (B, K, N, N), computed on the CPU.

    It has a first derivative only, and one in `pilot_precoders` only under "lsfd-mr".
    """
    listed = checked_problems(problems)
    check_precoders("precoders", precoders, listed)
    if pilot_precoders is None:
        return _Objective.apply(listed, precoders)
    check_precoders("pilot_precoders", pilot_precoders, listed)
    if listed[0].receiver != "lsfd-mr":
        raise ValueError(
            f"receiver is {listed[0].receiver!r}, which has no compiled pilot gradient: "
            "use spectral_efficiency"
        )
    return _Objective.apply(listed, precoders, pilot_precoders)


def _value_and_slopes(problem: Problem, data: Array, *pilots: Array) -> tuple[Any, ...]:
    if pilots:
        joint = MaximumRatio(problem.network.replace(pilot_precoders=pilots[0]))
        efficiency, *slopes = joint.joint_gradient(data)
    else:
        efficiency, *slopes = problem.gradient(data)
    return problem.network.weights @ efficiency, *slopes


class _Objective(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, problems: list[Problem], *inputs: torch.Tensor) -> torch.Tensor:
        arrays = [tensor.numpy(force=True) for tensor in inputs]
        values, *slopes = zip(*map(_value_and_slopes, problems, *arrays), strict=True)
        context.save_for_backward(
            *(like.new_tensor(np.stack(slope)) for slope, like in zip(slopes, inputs, strict=True))
        )
        return inputs[0].real.new_tensor(values)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, outer: torch.Tensor) -> Any:
        return None, *(outer[:, None, None, None] * slope for slope in context.saved_tensors)
