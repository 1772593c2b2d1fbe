"""The objective as a torch function whose value and gradient come from the kernels."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from cfenv.differentiable.batch import (
    REAL_TYPES,
    Drops,
    ProblemBatch,
    Problems,
    batch_for,
    check_precoders,
    check_tensor,
    metered,
)
from cfenv.receivers import Problem
from cfenv.support.arrays import Array
from cfenv.support.threads import shared_threads
from cfenv.tasks.task import Task

# A thread takes this many drops at a time, which keeps their arrays in cache.
_CHUNK = 8


def on_threads(work: Callable[[slice], None], count: int) -> None:
    """Call `work` on `count` rows, a few at a time, on torch's number of threads."""
    chunks = [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]
    shared_threads(torch.get_num_threads()).run(work, chunks)


def has_compiled_gradient(task: Task) -> bool:
    """Whether the kernels have the gradient in all that the task's action sets."""
    own, supports = task.precoder_choice, task.receiver.supports
    if own is None or task.choices or "gradient" not in supports:
        return False
    needs = {"updates", "pilot_gradient"} if task.joint_pilots else {"updates"}
    return bool(own.reads) or (own.has_usual_numbers and needs <= supports)


@metered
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
    batch = batch_for(problems, precoders, is_compiled=True)
    check_precoders("precoders", precoders, batch)
    if bits is not None:
        if pilot_precoders is not None:
            raise ValueError("bits were given with pilot_precoders: use spectral_efficiency")
        shape = len(batch), *batch.shape[:2]
        check_tensor("bits", bits, shape, batch, REAL_TYPES)
        return _Objective.apply(batch, _with_bits, precoders, bits)
    if pilot_precoders is None:
        return _Objective.apply(batch, _value_and_slopes, precoders)
    check_precoders("pilot_precoders", pilot_precoders, batch)
    if "pilot_gradient" not in batch.receiver.supports:
        raise ValueError(
            f"receiver is {batch.receiver.name!r}, which has no compiled pilot gradient: "
            "use spectral_efficiency"
        )
    return _Objective.apply(batch, _value_and_slopes, precoders, pilot_precoders)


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
        context: Any, problems: ProblemBatch, solve: Any, *inputs: torch.Tensor
    ) -> torch.Tensor:
        arrays, found = [tensor.numpy(force=True) for tensor in inputs], {}

        def work(rows: slice) -> None:
            for row in range(len(problems))[rows]:
                found[row] = solve(problems.source[row], *(array[row] for array in arrays))

        if isinstance(problems.source, Drops):  # The caller's own problems may share their state.
            on_threads(work, len(problems))
        else:
            work(slice(None))
        values, *slopes = zip(*(found[row] for row in sorted(found)), strict=True)
        context.save_for_backward(
            *(like.new_tensor(np.stack(slope)) for slope, like in zip(slopes, inputs, strict=True))
        )
        return inputs[0].real.new_tensor(values)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, outer: torch.Tensor) -> Any:
        slopes = ((outer * slope.movedim(0, -1)).movedim(-1, 0) for slope in context.saved_tensors)
        return None, None, *slopes
