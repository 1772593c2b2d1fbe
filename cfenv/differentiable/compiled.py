"""The objective as a torch function whose value and gradient come from the kernels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.utils.data import default_convert

from cfenv.differentiable.batch import (
    REAL_TYPES,
    Problems,
    check_precoders,
    check_tensor,
    checked_problems,
)
from cfenv.envs.stepping import episode_bytes
from cfenv.episodes.playing import Episodes
from cfenv.episodes.task import Task
from cfenv.formulas.actions import decode
from cfenv.observations.observer import Observer
from cfenv.receivers import Problem
from cfenv.receivers.autograd import in_torch
from cfenv.support.arrays import Array
from cfenv.support.threads import shared_threads
from cfenv.support.validation import check_memory

# A thread takes this many drops at a time, which keeps their arrays in cache.
_CHUNK = 8


class CompiledBatch(Sequence[Problem]):
    """B problems that the kernels have drawn, on torch's number of threads. `draw` makes one.

    Each problem is built when it is asked for, as keeping them all would cost more than that.

    Attributes:
        observation: what the task's vector environment would show, as float32 tensors (B, size).
        max_power, weights: those of the UEs, (B, K).
    """

    def __init__(self, task: Task, count: int, generator: torch.Generator | None) -> None:
        check_memory(f"a batch of {count} problems", count * episode_bytes(task), "use fewer")
        self.task, self._episodes, observer = task, Episodes(task, count), Observer(task)
        entries = observer.allocate(count)
        seeds = torch.randint(2**62, (count,), generator=generator, device="cpu").tolist()

        def work(rows: slice) -> None:
            generators = list(map(np.random.default_rng, seeds[rows]))
            self._episodes.reset(np.arange(count)[rows], generators)
            observer.write({key: out[rows] for key, out in entries.items()}, self._episodes, rows)

        self.on_threads(work)
        self.observation = default_convert(observer.present(entries))
        networks = self._episodes.networks
        self.max_power, self.weights = map(torch.tensor, (networks.max_power, networks.weights))

    def __len__(self) -> int:
        return len(self._episodes.steps)

    def __getitem__(self, row: Any) -> Any:
        if isinstance(rows := range(len(self))[row], range):
            return [self[each] for each in rows]
        return self._episodes.passing_problem(rows)

    @property
    def problems(self) -> list[Problem]:
        """The problems as a list."""
        return list(self)

    def on_threads(self, work: Callable[[slice], None]) -> None:
        """Call `work` on all rows, a few at a time."""
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(self), _CHUNK)]
        shared_threads(torch.get_num_threads()).run(work, chunks)

    def reward(self, actions: torch.Tensor) -> torch.Tensor | None:
        """The rewards, (B,), or None if the kernels lack a gradient that the task needs."""
        task, own = self.task, self.task.precoder_choice
        receiver, needs = task.parts.receiver, {"updates", *["pilot_gradient"] * task.joint_pilots}
        if own is None or task.choices or "gradient" not in receiver.supports:
            return None
        if not (own.reads or (own.has_usual_numbers and needs <= receiver.supports)):
            return None
        check_tensor("actions", actions, (len(self), task.action_size), self, REAL_TYPES)
        numbers = actions.cpu().double()
        if own.reads:
            known = self._episodes.networks.some(own.reads, np.arange(len(self)))
            sent = own.decode_all(task, in_torch(known, numbers), numbers), None
        else:
            sent = decode(numbers, self.max_power, task.ue_antennas)
        rewards = _Objective.apply(self, _value_and_slopes, *sent[: 1 + task.joint_pilots])
        return rewards.to(actions)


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
        check_tensor("bits", bits, shape, listed, REAL_TYPES)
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
        context: Any, problems: Sequence[Problem], solve: Any, *inputs: torch.Tensor
    ) -> torch.Tensor:
        arrays, found = [tensor.numpy(force=True) for tensor in inputs], {}

        def work(rows: slice) -> None:
            for row in range(len(problems))[rows]:
                found[row] = solve(problems[row], *(array[row] for array in arrays))

        if isinstance(problems, CompiledBatch):
            problems.on_threads(work)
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
