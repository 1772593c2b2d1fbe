"""Problems as tensors, prepared once and used for many calls."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from functools import cache, cached_property
from typing import Any, TypeAlias, cast

import numpy as np
import torch

from cfenv.formulas import estimation, lsfd
from cfenv.formulas.algebra import squared_norm, trace
from cfenv.formulas.estimation import Sharing, Statistics
from cfenv.formulas.quantisation import usual_shares
from cfenv.knowledge.kinds import Sounded
from cfenv.parts import PartName
from cfenv.radio.batch import stacked_field
from cfenv.radio.fields import FIELDS
from cfenv.radio.limits import pilot_matrix_memory, sounding_memory
from cfenv.radio.network import Network
from cfenv.receivers import Problem
from cfenv.receivers.sampling import Noise
from cfenv.support.arrays import Tensor
from cfenv.support.validation import UnsupportedTask, check_memory

COMPLEX_TYPES = (torch.complex64, torch.complex128)
REAL_TYPES = (torch.float32, torch.float64)


class ProblemBatch:
    """B problems with one receiver and size. Pilot groups, powers and weights may differ.

    `max_power` and `weights` are real tensors (B, K), and `data_fraction` is (B,).
    """

    # Whether to refuse inputs with NaN, which makes the host wait for the device.
    checks_values = True

    def __init__(
        self, problems: Sequence[Problem], dtype: torch.dtype, device: torch.device | str
    ) -> None:
        self.problems = checked_problems(problems)
        first, networks = self.problems[0], [problem.network for problem in self.problems]
        self.task, self.receiver, self.shape = first.task, first.receiver, first.network.shape
        self.receiver_part, self.goal = first.receiver_part, first.goal
        self.fronthaul_bits = first.fronthaul_bits
        self._has_clusters = any(network.serving is not None for network in networks)
        self._place(len(networks), _sample_count(first), dtype, device)
        self.max_power, self.weights, self.data_fraction = (
            self.tensor(np.stack([getattr(network, name) for network in networks]))
            for name in ("max_power", "weights", "data_fraction")
        )
        self.precise_power = torch.as_tensor(np.stack([each.max_power for each in networks]))
        self.bits, self.pilot_matrices = (
            None if getattr(first, name) is None else self.stacked(name)
            for name in ("bits", "pilot_matrices")
        )
        self._sharing = Sharing.of(np.stack([network.groups for network in networks]))
        self._correlation: Tensor = np.stack([network.correlation for network in networks])
        self._pilots: Tensor = np.stack([network.pilot_precoders for network in networks])
        self._line_of_sight: Tensor = stacked_field(networks, "line_of_sight")
        self._serving: Tensor = stacked_field(networks, "serving")

    def __len__(self) -> int:
        return self._count

    def to(self, dtype: torch.dtype, device: torch.device | str) -> "ProblemBatch":
        """The same problems in another precision, or on another device."""
        return ProblemBatch(self.problems, dtype, device)

    def stacked(self, name: str) -> torch.Tensor:
        """An array that each problem has, along a leading axis."""
        return self.tensor(np.stack([getattr(problem, name) for problem in self.problems]))

    @property
    def in_double_precision(self) -> "ProblemBatch":
        """The batch that rewards are computed on, whatever the precision of their arguments.

        Links differ by 100 dB and good precoders are singular, which single precision, let alone
        TF32, cannot resolve: values would be a tenth off, and gradients far more.
        """
        if self.dtype == torch.complex128:
            return self
        if "_double" not in vars(self):
            self._double = self.to(torch.complex128, self.device)
        return self._double

    @cached_property
    def sharing(self) -> Sharing:
        """Who shares a pilot with whom."""
        return Sharing(*(self.tensor(table) for table in self._sharing))

    @cached_property
    def statistics(self) -> Statistics:
        """The estimates' statistics under the problems' own pilots."""
        if self.pilot_matrices is not None:
            return self.statistics_for(self.pilot_matrices, whole=True)
        exact = estimation.estimate(
            self._correlation, self._sharing, self._pilots, self._line_of_sight, self._serving
        )
        return Statistics(self.sharing, exact.ue_antennas, *map(self.tensor, exact[2:]))

    def owns(self, statistics: Statistics) -> bool:
        """Whether these estimates are the batch's own, for which it keeps further results."""
        return "statistics" in vars(self) and statistics.root is self.statistics.root

    def statistics_for(self, pilot_precoders: torch.Tensor, whole: bool = False) -> Statistics:
        """The statistics as a differentiable function of pilot precoders, or `whole` matrices."""
        correlation = self._precise_correlation
        means = None if self._line_of_sight is None else self._precise(self._line_of_sight)
        sent = pilot_precoders.to(correlation.dtype)
        if whole:
            exact = estimation.estimate_from_matrices(correlation, sent, means)
        else:
            exact = estimation.estimate(correlation, self.sharing, sent, means)
        rounded: Any = (
            tensor.to(self.dtype)
            for tensor in (exact.root, exact.channel, exact.estimated, exact.error)
        )
        optional: Any = self.tensor(self._line_of_sight), self.tensor(self._serving)
        return Statistics(exact.sharing, exact.ue_antennas, *rounded, *optional)

    @cached_property
    def coupling(self) -> torch.Tensor:
        """MR's Λ under `statistics`."""
        return lsfd.mr_coupling(self.statistics)

    @cached_property
    def noise(self) -> torch.Tensor:
        """The sampled receivers' own white noise, (B, S, M, P, NL)."""
        each = [np.concatenate(list(_noise(problem))) for problem in self.problems]
        pilots = max(noise.shape[2] for noise in each)
        padded = [np.pad(z, [(0, 0), (0, 0), (0, pilots - z.shape[2]), (0, 0)]) for z in each]
        return self.tensor(np.stack(padded))

    @cached_property
    def phases(self) -> torch.Tensor | None:
        """The phases of their lines of sight, (B, S, M, K), if there are any."""
        if self._line_of_sight is None:
            return None
        return self.tensor(
            np.stack([np.concatenate(list(_noise(p).phases())) for p in self.problems])
        )

    @cached_property
    def estimates(self) -> torch.Tensor:
        """Ĥ under `statistics`: (B, M, K, L, N) if centralized, else (B, M, K, S, L, N)."""
        if self.receiver_part.sees_a_block:
            return self.tensor(np.array([problem.estimates for problem in self.problems]))
        return estimation.sample_estimates(self.statistics, self.noise, self.phases).contiguous()

    @cached_property
    def usual_shares(self) -> torch.Tensor:
        """The reference's shares of each AP's bits, (B, M, K)."""
        return usual_shares(self._gains, self.tensor(self._serving))

    def known_networks(self, given: Sequence[Network] = ()) -> Network:
        """The networks that the policy knows, or the `given` ones, as one with a leading axis."""
        stacked = _Stacked(lambda: given or [p.known_network for p in self.problems], self)
        if self.task is None or self.task.knowledge_part.is_exact:  # These need no host.
            vars(stacked).update(gains=self._gains, serving=self.tensor(self._serving))
        return cast(Network, stacked)

    @cached_property
    def _gains(self) -> torch.Tensor:
        steady = 0 if self._line_of_sight is None else squared_norm(self._line_of_sight)
        return self.tensor(trace(self._correlation) + steady)

    @cached_property
    def _precise_correlation(self) -> torch.Tensor:
        return self._precise(self._correlation)

    def _precise(self, array: Tensor) -> torch.Tensor:
        return torch.as_tensor(array, dtype=torch.complex128, device=self.device)

    def tensor(self, array: Tensor) -> Any:
        """An array or a tensor with the precision and on the device of the batch."""
        if array is None:
            return None
        if not isinstance(array, torch.Tensor):
            array = torch.as_tensor(np.ascontiguousarray(array))
        real = self.dtype.to_real() if array.is_floating_point() else array.dtype
        return array.to(self.device, self.dtype if array.is_complex() else real)

    def _place(
        self, count: int, samples: int, dtype: torch.dtype, device: torch.device | str
    ) -> None:
        """Take note of the size, precision and device, or refuse them."""
        if dtype not in COMPLEX_TYPES:
            raise ValueError(f"dtype is {dtype}: use torch.complex64 or torch.complex128")
        self.receiver_part.require("torch")
        self._count, self.dtype, self.device = count, dtype, checked_device(device)
        num_aps, num_ues, rows, antennas = self.shape
        size = rows * antennas
        total = num_aps * num_ues * size * (160 * size + 128 * samples)
        if self.receiver_part.sees_a_block and self._has_clusters:
            total += 64 * (num_aps + num_ues) * (num_ues * antennas) ** 2
        if self.task is not None and isinstance(self.task.knowledge_part, Sounded):
            total += sounding_memory(self.shape, self.task.soundings)
        if self.task is not None and self.task.chooses("pilot_matrices"):
            length = self.task.pilot_count * antennas
            total += (2 + samples // 8) * pilot_matrix_memory(self.shape, length)
        check_memory(f"a batch of {count} problems", count * total, "use fewer or smaller")


class _Stacked:
    """Networks whose attributes are stacked into a batch's tensors when they are asked for."""

    def __init__(self, networks: Callable[[], Sequence[Network]], batch: ProblemBatch) -> None:
        self._networks, self._batch = cache(networks), batch

    def __getattr__(self, name: str) -> Tensor:
        if name in FIELDS and FIELDS[name].feature:
            return self._batch.tensor(stacked_field(self._networks(), name))
        values = [getattr(network, name) for network in self._networks()]
        return values[0] if isinstance(values[0], int) else self._batch.tensor(np.stack(values))


Problems: TypeAlias = Sequence[Problem] | ProblemBatch


def prepare(
    problems: Problems, dtype: torch.dtype = torch.complex128, device: torch.device | str = "cpu"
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
    if problems.dtype == dtype and problems.device == checked_device(device):
        return problems
    return problems.to(dtype, device)


def checked_device(device: torch.device | str | None) -> torch.device:
    """The device with its index, or UnsupportedTask if it cannot compute the reward."""
    if device is not None and torch.device(device).type == "mps":
        raise UnsupportedTask(
            "the device is Apple's MPS, which has neither complex linear algebra nor double "
            "precision: keep your model there, and score actions.cpu() on a batch with device='cpu'"
        )
    return torch.empty(0, device=device).device


def checked_problems(problems: Problems) -> list[Problem]:
    """The problems as a list, or a ValueError if they cannot form a batch."""
    if isinstance(problems, ProblemBatch):
        return problems.problems
    listed = list(problems) if isinstance(problems, Iterable) else []
    if not listed or not all(isinstance(problem, Problem) for problem in listed):
        raise ValueError("problems is empty or is not a list of problems: use cfenv.make_problem")
    kinds = {
        (p.receiver, PartName(p.goal.name, p.goal), p.network.shape, _sample_count(p), *_limits(p))
        for p in listed
    }
    if len(kinds) > 1:
        raise ValueError(
            f"problems mixes (receiver, objective, shape, samples, fronthaul_bits, free pilots' "
            f"length) {sorted(kinds)}: batch them apart"
        )
    if len({(p.task.decisions if p.task.limit else ()) if p.task else () for p in listed}) > 1:
        raise ValueError("problems mixes tasks with different limits: batch them apart")
    return listed


def sizes(problems: Problems) -> tuple[int, int, int]:
    """The numbers of problems, of UEs and of their antennas: B, K, N."""
    shape = problems.shape if isinstance(problems, ProblemBatch) else problems[0].network.shape
    return len(problems), shape[1], shape[3]


def checked(problems: Problems) -> Problems:
    """A batch as it is, and anything else as `checked_problems`."""
    return problems if isinstance(problems, ProblemBatch) else checked_problems(problems)


def check_precoders(name: str, precoders: Any, problems: Problems) -> None:
    """Refuse anything but a tensor of what the problems send: mostly complex (B, K, N, N)."""
    if isinstance(problems, ProblemBatch):
        sent, shape = problems.receiver_part.choice, problems.shape
    else:
        sent, shape = problems[0].choice, problems[0].network.shape
    types = COMPLEX_TYPES if sent.dtype is complex else REAL_TYPES
    check_tensor(name, precoders, (len(problems), *sent.value_shape(shape)), problems, types)


def check_tensor(
    name: str,
    given: Any,
    shape: Sequence[int],
    problems: Problems,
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
    if getattr(problems, "checks_values", True):
        with contextlib.suppress(RuntimeError):  # There are no values under vmap, or on "meta".
            is_finite = bool(torch.isfinite(given).all())
    if not is_finite:
        raise ValueError(f"{name} holds NaN or inf: give finite values")


def _limits(problem: Problem) -> tuple[float, int]:
    matrices = problem.pilot_matrices
    return problem.fronthaul_bits or np.inf, 0 if matrices is None else matrices.shape[-1]


def _noise(problem: Problem) -> Noise:
    return cast(Noise, problem.noise)


def _sample_count(problem: Problem) -> int:
    return _noise(problem).count if problem.receiver_part.is_sampled else 0
