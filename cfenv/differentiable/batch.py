"""Problems as tensors, prepared once and used for many calls."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, wraps
from typing import Any, ParamSpec, TypeAlias, cast

import numpy as np
import torch

from cfenv.channels.batch import NetworkBatch, stacked_field
from cfenv.channels.fields import FIELDS
from cfenv.channels.limits import pilot_matrix_memory
from cfenv.channels.network import Network
from cfenv.envs.tensors import Device, checked_device, on_device
from cfenv.formulas import estimation, lsfd
from cfenv.formulas.estimation import Sharing, Statistics
from cfenv.receivers import Problem
from cfenv.receivers.sampling import Noise
from cfenv.support import meter
from cfenv.support.arrays import Observation, Tensor, either
from cfenv.support.parts import stored
from cfenv.support.validation import UnsupportedTask, check_memory
from cfenv.tasks.playing import Episodes
from cfenv.tasks.task import Task

COMPLEX_TYPES = (torch.complex64, torch.complex128)
REAL_TYPES = (torch.float32, torch.float64)
Arguments = ParamSpec("Arguments")


class Drops(Sequence[Problem]):
    """The problems of some episodes. Each is built when asked for, as keeping all costs more."""

    def __init__(self, episodes: Episodes) -> None:
        self.episodes = episodes

    def __len__(self) -> int:
        return len(self.episodes.steps)

    def __getitem__(self, row: Any) -> Any:
        if isinstance(rows := range(len(self))[row], range):
            return [self[each] for each in rows]
        return self.episodes.passing_problem(rows)


class ProblemBatch:
    """B problems with one receiver and size. Pilot groups, powers and weights may differ.

    It computes in double precision, whatever its `dtype`. Links differ by 100 dB and good precoders
    are singular, so in single precision values would be a tenth off, and gradients far more.

    It has a length, an index and `to`. It is no `Sequence`, which a `DataLoader` would take apart.

    Attributes:
        observation: after `draw`, what the task's vector environment would show, as float32
            tensors (B, size).
        is_compiled: whether `reward` takes its value and its gradient from the kernels.
    """

    def __init__(
        self,
        problems: Sequence[Problem],
        dtype: torch.dtype,
        device: Device,
        observation: Observation | dict[str, torch.Tensor] | torch.Tensor | None = None,
        is_compiled: bool = False,
    ) -> None:
        if dtype not in COMPLEX_TYPES:
            raise ValueError(f"dtype is {dtype}: use torch.complex64 or torch.complex128")
        self.source = problems if isinstance(problems, Drops) else checked_problems(problems)
        self._first = first = self.source[0]
        self.task = cast(Task | None, first.task)
        self.receiver, self.goal, self.shape = first.receiver, first.goal, first.network.shape
        self.fronthaul_bits, self.is_compiled = first.fronthaul_bits, is_compiled
        self.dtype, self.device = dtype, scoring_device(device)
        self.observation = on_device(observation, self.device)
        if not is_compiled:
            self.receiver.require("torch")

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, row: Any) -> Any:
        meter.note_use("model")
        return self.source[row]

    def __iter__(self) -> Iterator[Problem]:
        meter.note_use("model")
        return iter(self.source)

    def to(
        self,
        device: Device | None = None,
        dtype: torch.dtype | None = None,
        non_blocking: bool = False,
    ) -> "ProblemBatch":
        """The same problems on another device, or in another precision, as `Tensor.to` gives them.

        The kernels run only on a CPU, so elsewhere the batch is not compiled. It always blocks.
        """
        if isinstance(device, torch.dtype):
            device, dtype = dtype, device
        place, dtype = (
            self.device if device is None else scoring_device(device),
            dtype or self.dtype,
        )
        if (place, dtype) == (self.device, self.dtype):
            return self
        is_compiled = self.is_compiled and place.type == "cpu"
        return ProblemBatch(self.source, dtype, place, self.observation, is_compiled)

    @cached_property
    def problems(self) -> list[Problem]:
        """The problems as a list."""
        return list(self.source)

    @property
    def checks_values(self) -> bool:
        """Whether NaN in an argument is refused, which makes the host wait for the device."""
        return self.is_compiled or self.observation is None

    @property
    def max_power(self) -> Any:
        """The UEs' power limits, (B, K)."""
        return self.networks.max_power.to(self.dtype.to_real())

    @property
    def weights(self) -> torch.Tensor:
        """The UEs' priorities, (B, K)."""
        return self.networks.weights.to(self.dtype.to_real())

    @property
    def data_fraction(self) -> torch.Tensor:
        """The share of each coherence block that carries data, (B,)."""
        return self.networks.data_fraction.to(self.dtype.to_real())

    @cached_property
    def networks(self) -> Any:
        """The networks as one, whose arrays are tensors with a leading axis B."""
        if isinstance(self.source, Drops) and not cast(Task, self.task).choices:
            return _Stacked(self.source.episodes.networks, self.device)
        return _Stacked([problem.network for problem in self.problems], self.device)

    def known_networks(self, given: Sequence[Network] = ()) -> Any:
        """The `given` networks as one, or else those that the policy knows."""
        is_plain = self.task is None or (self.task.knowledge.is_exact and not self.task.choices)
        if is_plain and not given:
            return self.networks
        return _Stacked(given or [problem.known_network for problem in self.problems], self.device)

    @cached_property
    def bits(self) -> torch.Tensor | None:
        """Each AP's bits for each UE, (B, M, K), if they are limited under LSFD."""
        return None if self._first.bits is None else self._stacked("bits")

    @cached_property
    def pilot_matrices(self) -> torch.Tensor | None:
        """Any pilots that take the place of the networks', (B, K, N, τ_p)."""
        return None if self._first.pilot_matrices is None else self._stacked("pilot_matrices")

    @cached_property
    def statistics(self) -> Statistics:
        """The estimates' statistics under the problems' own pilots."""
        if self.pilot_matrices is not None:
            return self.statistics_for(self.pilot_matrices, whole=True)
        return self.statistics_for(self.networks.pilot_precoders)

    def statistics_for(self, pilots: torch.Tensor, whole: bool = False) -> Statistics:
        """The statistics as a differentiable function of pilot precoders, or `whole` matrices."""
        self.check_fit()
        networks, sent = self.networks, either(pilots.to(torch.complex128))
        optional = networks.line_of_sight, networks.serving
        if whole:
            return estimation.estimate_from_matrices(networks.correlation, sent, *optional)
        return estimation.estimate(networks.correlation, self._sharing, sent, *optional)

    def coupling_of(self, statistics: Statistics) -> Tensor:
        """MR's Λ under these statistics."""
        return self._coupling if self._owns(statistics) else lsfd.mr_coupling(statistics)

    def estimates_of(self, statistics: Statistics) -> Tensor:
        """Ĥ under them: one block's, (B, M, K, L, N), or samples, (B, M, K, S, L, N)."""
        if self._owns(statistics):
            return self._estimates
        return estimation.sample_estimates(statistics, *self._noise)

    def _owns(self, statistics: Statistics) -> bool:
        """Whether these statistics are the batch's own, for which it keeps further results."""
        return "statistics" in vars(self) and statistics.root is self.statistics.root

    @cached_property
    def _sharing(self) -> Sharing:
        tables = Sharing.of(self.networks.on_the_host("groups"))
        return Sharing(*(double(table, self.device) for table in tables))

    @cached_property
    def _coupling(self) -> Tensor:
        return lsfd.mr_coupling(self.statistics)

    @cached_property
    def _estimates(self) -> Tensor:
        if self.receiver.sees_a_block:
            return self._stacked("estimates")
        return either(estimation.sample_estimates(self.statistics, *self._noise)).contiguous()

    @cached_property
    def _noise(self) -> tuple[Tensor, Tensor | None]:
        """The samples' white noise, (B, S, M, P, NL), and any phases, (B, S, M, K)."""
        streams, phases = [cast(Noise, each.decoder.noise) for each in self.problems], None
        size = 48 * len(self) * math.prod(self.shape) * _sample_count(self._first)
        check_memory(f"the samples of {len(self)} problems", size, "use fewer")
        white = [np.concatenate(list(stream)) for stream in streams]
        pilots = max(each.shape[2] for each in white)
        padded = [np.pad(z, [(0, 0), (0, 0), (0, pilots - z.shape[2]), (0, 0)]) for z in white]
        if self.networks.line_of_sight is not None:
            phases = np.stack([np.concatenate(list(stream.phases())) for stream in streams])
        return double(np.stack(padded), self.device), double(phases, self.device)

    def _stacked(self, name: str) -> Any:
        return double(np.stack([getattr(each, name) for each in self.problems]), self.device)

    def check_fit(self, actions: int = 1) -> None:
        """Refuse a receiver without a form in torch, and work past the host's memory limit."""
        self.receiver.require("torch")
        if self.device.type != "cpu":
            return
        (num_aps, num_ues, rows, antennas), samples = self.shape, _sample_count(self._first)
        size = rows * antennas
        total = num_aps * num_ues * size * (160 * size + actions * (16 * size + 128 * samples))
        if self.receiver.sees_a_block and self.networks.serving is not None:
            total += 64 * (num_aps + num_ues) * (num_ues * antennas) ** 2
        if self.task is not None and self.task.chooses("pilot_matrices"):
            length = self.task.pilot_count * antennas
            total += (2 + samples // 8) * pilot_matrix_memory(self.shape, length)
        check_memory(f"a batch of {len(self)} problems", len(self) * total, "use fewer or smaller")


class _Stacked:
    """Networks whose attributes become tensors with a leading axis when they are asked for."""

    def __init__(self, networks: Sequence[Network] | NetworkBatch, device: torch.device) -> None:
        self._networks, self._device = networks, device

    def on_the_host(self, name: str) -> Any:
        """An attribute of all networks, in NumPy."""
        if isinstance(self._networks, NetworkBatch):
            return getattr(self._networks, name)
        if name in FIELDS and FIELDS[name].feature:
            return stacked_field(self._networks, name)
        values = [getattr(network, name) for network in self._networks]
        return values[0] if isinstance(values[0], int) else np.stack(values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        values = self.on_the_host(name)
        vars(self)[name] = values if isinstance(values, int) else double(values, self._device)
        return vars(self)[name]


def double(array: Tensor | torch.Tensor | None, device: torch.device) -> Any:
    """An array or a tensor on `device`, with any fractional numbers in double precision."""
    if array is None:
        return None
    tensor = array if isinstance(array, torch.Tensor) else torch.tensor(array, device=device)
    is_fractional = tensor.is_floating_point() or tensor.is_complex()
    return tensor.to(
        device, torch.promote_types(tensor.dtype, torch.float64) if is_fractional else None
    )


Problems: TypeAlias = Sequence[Problem] | ProblemBatch


def prepare(
    problems: Problems, dtype: torch.dtype = torch.complex128, device: Device = "cpu"
) -> ProblemBatch:
    """Do the set-up work of some problems once, for many calls.

    Args:
        problems: B problems of one size and receiver.
        dtype: torch.complex64 or torch.complex128.
        device: where the tensors live.

    Returns:
        The batch. One that already has this type and device passes through.
    """
    if not isinstance(problems, ProblemBatch):
        return ProblemBatch(problems, dtype, device)
    return problems.to(device, dtype)


def batch_for(problems: Problems, argument: object, is_compiled: bool = False) -> ProblemBatch:
    """The problems as a batch on the device of a function's `argument`, if that is a tensor."""
    device = argument.device if isinstance(argument, torch.Tensor) else torch.device("cpu")
    if not isinstance(problems, ProblemBatch):
        return ProblemBatch(problems, torch.complex128, device, is_compiled=is_compiled)
    return problems.to(device)


def scoring_device(device: Device | None) -> torch.device:
    """The device with its index, or UnsupportedTask if it cannot compute the reward."""
    if str(device).startswith("mps"):
        raise UnsupportedTask(
            "the device is Apple's MPS, which has neither complex linear algebra nor double "
            "precision: keep your model there, and score actions.cpu() on a batch with device='cpu'"
        )
    return checked_device(device)


def checked_problems(problems: Problems) -> list[Problem]:
    """The problems as a list, or a ValueError if they cannot form a batch."""
    if isinstance(problems, ProblemBatch):
        return problems.problems
    listed = list(problems) if isinstance(problems, Iterable) else []
    if not listed or not all(isinstance(problem, Problem) for problem in listed):
        raise ValueError("problems is empty or is not a list of problems: use cfenv.make_problem")
    kinds = {
        (
            str(stored(p.receiver)),
            str(stored(p.goal)),
            p.network.shape,
            _sample_count(p),
            *_limits(p),
        )
        for p in listed
    }
    if len(kinds) > 1:
        raise ValueError(
            f"problems mixes (receiver, objective, shape, samples, fronthaul_bits, free pilots' "
            f"length) {sorted(kinds)}: batch them apart"
        )
    if len({str(stored(p.task.decisions[0])) if p.task and p.limit else "" for p in listed}) > 1:
        raise ValueError("problems mixes tasks with different limits: batch them apart")
    return listed


def check_precoders(name: str, precoders: object, batch: ProblemBatch) -> None:
    """Refuse anything but a tensor of what the problems send: mostly complex (B, K, N, N)."""
    sent, shape = batch.receiver.choice, batch.shape
    types = COMPLEX_TYPES if sent.dtype is complex else REAL_TYPES
    check_tensor(name, precoders, (len(batch), *sent.value_shape(shape)), batch, types)


def check_tensor(
    name: str,
    given: object,
    shape: Sequence[int],
    batch: ProblemBatch,
    types: Sequence[torch.dtype] = COMPLEX_TYPES,
) -> None:
    """Refuse all but a tensor of this shape and one of these `types`, and NaN if it is seen."""
    if not isinstance(given, torch.Tensor) or given.dtype not in types:
        kind = getattr(given, "dtype", type(given).__name__)
        wanted = " or ".join(str(each).removeprefix("torch.") for each in types)
        raise ValueError(f"{name} has type {kind}: give a {wanted} torch tensor")
    if given.shape != tuple(shape):
        raise ValueError(f"{name} has shape {tuple(given.shape)}: give shape {tuple(shape)}")
    is_finite = True
    if batch.checks_values:
        with contextlib.suppress(RuntimeError):  # There are no values under vmap, or on "meta".
            is_finite = bool(torch.isfinite(given).all())
    if not is_finite:
        raise ValueError(f"{name} holds NaN or inf: give finite values")


def _limits(problem: Problem) -> tuple[float, int]:
    matrices = problem.pilot_matrices
    return problem.fronthaul_bits or np.inf, 0 if matrices is None else matrices.shape[-1]


def _sample_count(problem: Problem) -> int:
    return 0 if problem.decoder.noise is None else problem.decoder.noise.count


class _Tally(torch.autograd.Function):
    """Counts a tensor's entries as rewards, with those that `torch.vmap` hides."""

    @staticmethod
    def forward(values: torch.Tensor) -> torch.Tensor:
        meter.count_rewards(values.numel())
        return values.clone()

    @staticmethod
    def setup_context(*_: object) -> None:
        pass

    @staticmethod
    def vmap(_: object, axes: tuple[int | None], values: torch.Tensor) -> tuple[object, int | None]:
        return _Tally.apply(values), axes[0]


def metered(function: Callable[Arguments, torch.Tensor]) -> Callable[Arguments, torch.Tensor]:
    """Count each problem that `function` scores as one of a learner's rewards."""

    @wraps(function)
    def counting(*arguments: Arguments.args, **named: Arguments.kwargs) -> torch.Tensor:
        if not meter.is_metering():
            return function(*arguments, **named)
        with meter.free_of_charge():
            values = function(*arguments, **named)
        meter.note_use("gradients")
        _Tally.apply(values.detach().reshape(len(values), -1)[:, 0])
        return values

    return counting
