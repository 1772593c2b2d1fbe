"""Problems as tensors, prepared once and used for many calls."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch

from cfenv.arrays import Array
from cfenv.formulas import estimation, lsfd
from cfenv.formulas.estimation import Sharing, Statistics
from cfenv.parts import PartName
from cfenv.radio.batch import stacked_field
from cfenv.receivers import Problem
from cfenv.validation import check_memory

COMPLEX_TYPES = (torch.complex64, torch.complex128)


class ProblemBatch:
    """B problems with one receiver and size. Pilot groups, powers and weights may differ.

    `max_power` and `weights` are real tensors (B, K), and `data_fraction` is (B,).
    """

    def __init__(
        self, problems: Sequence[Problem], dtype: torch.dtype, device: torch.device | str
    ) -> None:
        if dtype not in COMPLEX_TYPES:
            raise ValueError(f"dtype is {dtype}: use torch.complex64 or torch.complex128")
        self.problems = checked_problems(problems)
        self.dtype, self.device = dtype, torch.empty(0, device=device).device
        networks = [problem.network for problem in self.problems]
        self.receiver, self.shape = self.problems[0].receiver, networks[0].shape
        self.receiver_part, self.goal = self.problems[0].receiver_part, self.problems[0].goal
        self.receiver_part.require("torch")
        self.fronthaul_bits = self.problems[0].fronthaul_bits
        check_memory(f"a batch of {len(networks)} problems", self._bytes(), "use fewer or smaller")
        self.max_power, self.weights, self.data_fraction = (
            self.tensor(np.stack([getattr(network, name) for network in networks]))
            for name in ("max_power", "weights", "data_fraction")
        )
        self.bits, self.pilot_matrices = (
            None if getattr(self.problems[0], name) is None else self.stacked(name)
            for name in ("bits", "pilot_matrices")
        )
        self._sharing = Sharing.of(np.stack([network.groups for network in networks]))
        self._correlation = np.stack([network.correlation for network in networks])
        self._line_of_sight, self._serving = (
            stacked_field(networks, name) for name in ("line_of_sight", "serving")
        )

    def __len__(self) -> int:
        return len(self.problems)

    def stacked(self, name: str) -> torch.Tensor:
        """An array that each problem has, along a leading axis."""
        return self.tensor(np.stack([getattr(problem, name) for problem in self.problems]))

    @cached_property
    def sharing(self) -> Sharing:
        """Who shares a pilot with whom."""
        return Sharing(*(self.tensor(table) for table in self._sharing))

    @cached_property
    def statistics(self) -> Statistics:
        """The estimates' statistics under the problems' own pilots."""
        if self.pilot_matrices is not None:
            return self.statistics_for(self.pilot_matrices, whole=True)
        pilots = np.stack([problem.network.pilot_precoders for problem in self.problems])
        exact = estimation.estimate(
            self._correlation, self._sharing, pilots, self._line_of_sight, self._serving
        )
        return Statistics(self.sharing, exact.ue_antennas, *map(self.tensor, exact[2:]))

    def owns(self, statistics: Statistics) -> bool:
        """Whether these estimates are the batch's own, for which it keeps further results."""
        return "statistics" in vars(self) and statistics.root is self.statistics.root

    def statistics_for(self, pilot_precoders: torch.Tensor, whole: bool = False) -> Statistics:
        """The statistics as a differentiable function of pilot precoders, or `whole` matrices."""
        correlation = self._precise_correlation
        means = None if self._line_of_sight is None else correlation.new_tensor(self._line_of_sight)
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
        if self.receiver_part.knowledge == "block":
            return self.tensor(np.array([problem.estimates for problem in self.problems]))
        return estimation.sample_estimates(self.statistics, self.noise, self.phases).contiguous()

    @cached_property
    def _precise_correlation(self) -> torch.Tensor:
        # A strong link's Ψ needs double precision, which Apple's GPUs lack.
        dtype = self.dtype if self.device.type == "mps" else torch.complex128
        return torch.as_tensor(self._correlation, dtype=dtype, device=self.device)

    def tensor(self, array: Array | None) -> Any:
        """An array with the precision and on the device of the batch."""
        if array is None:
            return None
        dtype = {"c": self.dtype, "f": self.dtype.to_real()}.get(array.dtype.kind)
        return torch.as_tensor(np.ascontiguousarray(array), dtype=dtype, device=self.device)

    def _bytes(self) -> int:
        num_aps, num_ues, rows, antennas = self.shape
        samples = _sample_count(self.problems[0])
        size = rows * antennas
        total = num_aps * num_ues * size * (160 * size + 8 * self.dtype.itemsize * samples)
        if self.receiver_part.knowledge == "block" and any(
            p.network.serving is not None for p in self.problems
        ):
            total += 4 * self.dtype.itemsize * (num_aps + num_ues) * (num_ues * antennas) ** 2
        return len(self) * total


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
    if problems.dtype == dtype and problems.device == torch.device(device):
        return problems
    return ProblemBatch(problems.problems, dtype, device)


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
    return listed


def check_precoders(name: str, precoders: Any, problems: Sequence[Problem]) -> None:
    """Refuse anything but a finite complex tensor (B, K, N, N)."""
    _, num_ues, _, antennas = problems[0].network.shape
    check_tensor(name, precoders, (len(problems), num_ues, antennas, antennas))


def check_tensor(
    name: str, given: Any, shape: Sequence[int], types: Sequence[torch.dtype] = COMPLEX_TYPES
) -> None:
    """Refuse anything but a finite tensor of this shape and of one of these `types`."""
    if not isinstance(given, torch.Tensor) or given.dtype not in types:
        kind = getattr(given, "dtype", type(given).__name__)
        wanted = " or ".join(str(each).removeprefix("torch.") for each in types)
        raise ValueError(f"{name} has type {kind}: give a {wanted} torch tensor")
    if given.shape != tuple(shape):
        raise ValueError(f"{name} has shape {tuple(given.shape)}: give shape {tuple(shape)}")
    if not given.is_meta and not torch.isfinite(given).all():
        raise ValueError(f"{name} holds NaN or inf: give finite values")


def _limits(problem: Problem) -> tuple[float, int]:
    matrices = problem.pilot_matrices
    return problem.fronthaul_bits or np.inf, 0 if matrices is None else matrices.shape[-1]


def _noise(problem: Any) -> Any:
    return problem.noise


def _sample_count(problem: Problem) -> int:
    return _noise(problem).count if problem.receiver_part.knowledge == "samples" else 0
