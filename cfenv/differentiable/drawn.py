"""`differentiable.draw`: new problems and their observations, made on the caller's device."""

import copy
import os
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from cfenv.differentiable.batch import ProblemBatch, checked_device
from cfenv.differentiable.compiled import CompiledBatch
from cfenv.differentiable.drops import RandomSource, draw_networks, largest_group, require_synthetic
from cfenv.episodes.task import Task, load_task
from cfenv.formulas import estimation
from cfenv.formulas.estimation import Sharing
from cfenv.formulas.sounding import heard_correlation
from cfenv.knowledge.entries import View
from cfenv.knowledge.kinds import sounding_noise
from cfenv.observations.layout import entries_of, is_flat, layout
from cfenv.radio.batch import NetworkBatch
from cfenv.radio.clusters import user_centric
from cfenv.radio.network import Network
from cfenv.receivers import Problem
from cfenv.support.arrays import Tensor
from cfenv.support.validation import UnsupportedTask, whole_number

# What a batch keeps that depends on its precision or its device.
_DERIVED = "sharing", "statistics", "coupling", "usual_shares", "_gains", "_precise_correlation"


class DrawnBatch(ProblemBatch):
    """B problems that were drawn in torch. `draw` makes one.

    Attributes:
        observation: what the task's vector environment would show, as float32 tensors (B, size).
    """

    checks_values = False
    task: Task

    def __init__(
        self,
        task: Task,
        count: int,
        generator: torch.Generator | None,
        dtype: torch.dtype,
        device: torch.device | str,
    ) -> None:
        self.task, self.receiver, self.shape = task, task.receiver, task.shape
        self.goal, self.receiver_part, _ = task.parts
        self.fronthaul_bits, self.pilot_matrices = task.fronthaul_bits, None
        self._has_clusters, receiver = task.clusters != "all", self.receiver_part
        samples = task.samples if receiver.is_sampled else int(receiver.sees_a_block)
        self._place(count, samples, dtype, device)
        random = RandomSource(count, generator, torch.float64, self.device)
        self._networks = drawn = draw_networks(task, random)
        self._sharing = Sharing.of(drawn.groups, largest_group(task))
        self._correlation, self._pilots = drawn.correlation, drawn.pilot_precoders
        self._line_of_sight, self._serving = drawn.line_of_sight, drawn.serving
        self.precise_power, (num_aps, num_ues, rows, antennas) = drawn.max_power, task.shape
        self.noise = random.normal(samples, num_aps, task.pilot_count, rows * antennas, dtype=dtype)
        self.phases = random.phases(samples, num_aps, num_ues) if task.rician else None
        self._shown = drawn if task.knowledge_part.is_exact else _sounded(task, drawn, random)
        if self._shown is not drawn and task.clusters == "user-centric":
            rule = np.stack([user_centric(each.gains, each.groups) for each in self._guesses])
            self._serving = drawn.serving = self._shown.serving = self.tensor(rule)
            del self._guesses
        self._convert()
        self.observation = self._observe()

    def to(self, dtype: torch.dtype, device: torch.device | str) -> "DrawnBatch":
        """The same problems in another precision, or on another device."""
        twin = copy.copy(self)
        for name in (*_DERIVED, "estimates", "_double"):
            vars(twin).pop(name, None)
        twin._place(len(self), self.noise.shape[1], dtype, device)
        twin._convert()
        return twin

    @cached_property
    def estimates(self) -> torch.Tensor:
        """Ĥ under `statistics`: (B, M, K, L, N) if centralized, else (B, M, K, S, L, N)."""
        samples = estimation.sample_estimates(self.statistics, self.noise, self.phases)
        return samples[:, :, :, 0] if self.receiver_part.sees_a_block else samples

    @cached_property
    def problems(self) -> list[Problem]:  # type: ignore[override]
        """The problems, copied to the host. A sampled receiver draws samples of its own there."""
        task, nothing = self.task, [None] * len(self)
        blocks: Any = nothing
        if self.receiver_part.sees_a_block:
            blocks = self.estimates.numpy(force=True).astype(complex)
        known = self._guesses if task.choice_size and self._shown is not self._networks else nothing
        networks = self._on_the_host(self._networks)
        return [
            task.problem(network, row, blocks[row], known=known[row])
            for row, network in enumerate(networks)
        ]

    @cached_property
    def _guesses(self) -> list[Network]:
        task = self.task
        return [task.knowledge_part.best_guess(task, n) for n in self._on_the_host(self._shown)]

    def _on_the_host(self, drawn: SimpleNamespace) -> list[Network]:
        networks = NetworkBatch(len(self), self.shape, self.task.features)
        networks.coherence_length[:] = self.task.coherence_length
        for name, values in vars(drawn).items():
            if values is not None:
                getattr(networks, name)[:] = values.numpy(force=True)
        return [networks[row] for row in range(len(self))]

    def _known_estimates(self, _: slice) -> torch.Tensor:
        double, true = self.in_double_precision, self._networks
        if self._shown is true:
            return double.estimates
        guessed = double.tensor(np.stack([each.correlation for each in self._guesses]))
        phases = None if double.phases is None else double.phases[:, 0]
        pilots = double.sharing, true.pilot_precoders, double.noise[:, 0], phases
        links = true.correlation, true.line_of_sight
        return estimation.mismatched_estimates(links, (guessed, None), *pilots)

    def _convert(self) -> None:
        drawn = self._networks
        self.max_power, self.weights, self.data_fraction, self.noise, self.phases = map(
            self.tensor,
            (drawn.max_power, drawn.weights, drawn.data_fraction, self.noise, self.phases),
        )
        budget = None if self.receiver_part.sees_a_block else self.fronthaul_bits
        self.bits = None if budget is None else budget * self.usual_shares

    def _observe(self) -> Tensor:
        task = self.task
        episodes: Any = SimpleNamespace(task=task, networks=self._networks, shown=self._shown)
        episodes.known_estimates = self._known_estimates
        view = View(episodes, slice(None), {})
        written: Any = {entry.key: entry.write(view) for entry in entries_of(task)}
        entries = {key: written[key].reshape(len(self), -1).float() for key in layout(task)}
        return torch.cat(list(entries.values()), -1) if is_flat(task) else entries


def _sounded(task: Task, true: SimpleNamespace, random: RandomSource) -> SimpleNamespace:
    links, steady = true.correlation.shape[1:4], true.line_of_sight
    white = random.normal(*links, task.soundings, dtype=true.correlation.dtype)
    phases = random.phases(*links[:2], 1, task.soundings)
    noise = sounding_noise(true.max_power)
    heard = heard_correlation(true.correlation, steady, noise, white, phases)
    hidden = None if steady is None else 0 * steady
    return SimpleNamespace(**vars(true) | {"correlation": heard, "line_of_sight": hidden})


def draw(
    config: str | os.PathLike[str] | Task,
    count: int,
    *,
    generator: torch.Generator | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.complex64,
    compiled: bool = False,
    **changes: Any,
) -> Any:
    """Draw new problems and their observations, in torch or by the compiled kernels.

    The drops follow the environment's distribution, but not its seeds. The form in torch is
    untested on GPUs. Neither it nor `reward` on its result reads a value back to the host, unless
    the task chooses APs, pilots or pilot matrices, its objective sees the decision, or "sounded"
    knowledge meets clusters, choices or the centralized receiver. So there an action with NaN earns
    NaN, and no error.

    Args:
        config: the name or TOML file of a task with one step, or the task.
        count: B, the number of drops.
        generator: gives all random numbers; torch's global one by default.
        device: where the tensors live; by default the generator's device, or else torch's default.
        dtype: the reward's precision. torch.complex64 goes with float32 actions.
        compiled: use the kernels, which are several times quicker on a CPU and draw any channel
            model. `reward` then has a first derivative only, unless the task has `decisions`.
        **changes: fields of `cfenv.Task` that differ from the task's, such as `observation`.

    Returns:
        A batch that `reward` and the other functions here take, with its `observation`.
    """
    task, count = load_task(config, **changes), whole_number("count", count, 1)
    if not isinstance(compiled, bool):
        raise ValueError(f"compiled is {compiled!r}: give True or False")
    if not task.parts.dynamics.is_still or task.episode_length > 1:
        field = "episode_length" if task.parts.dynamics.is_still else "dynamics"
        raise UnsupportedTask(
            f"{field} is {getattr(task, field)!r}, but draw needs episode_length=1 and still "
            "dynamics: use a vector environment and its problems"
        )
    if not isinstance(generator, torch.Generator | None):
        raise ValueError(f"generator is {generator!r}: give torch.Generator(device).manual_seed(0)")
    device = checked_device(device or getattr(generator, "device", None))
    if generator is not None and device.type not in (generator.device.type, "meta"):
        raise ValueError(f"generator is on {generator.device}: give one that is on {device}")
    if compiled:
        if device.type != "cpu":
            raise ValueError(f"device is {device}, but compiled is for a CPU: give device='cpu'")
        return CompiledBatch(task, count, generator)
    require_synthetic(task)
    return DrawnBatch(task, count, generator, dtype, device)
