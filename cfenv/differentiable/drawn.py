"""`differentiable.draw`: new problems and their observations, made on the caller's device."""

import copy
import os
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import torch

from cfenv.differentiable.batch import ProblemBatch, checked_device
from cfenv.differentiable.drops import RandomSource, draw_networks, largest_group, require_synthetic
from cfenv.episodes.task import Task, load_task
from cfenv.formulas import estimation
from cfenv.formulas.estimation import Sharing
from cfenv.formulas.sounding import heard_correlation
from cfenv.knowledge.entries import View
from cfenv.knowledge.kinds import Exact, Local, Sounded, sounding_noise
from cfenv.observations.layout import entries_of, is_flat, layout
from cfenv.radio.batch import NetworkBatch
from cfenv.receivers import Problem, make_problem
from cfenv.support.validation import UnsupportedTask, whole_number

# What a batch keeps that depends on its precision or its device.
_DERIVED = "sharing", "statistics", "coupling", "usual_shares", "_precise_correlation"


class DrawnBatch(ProblemBatch):
    """B problems that were drawn in torch. `draw` makes one.

    Attributes:
        observation: what the task's vector environment would show, as float32 tensors (B, size).
    """

    checks_values = False

    def __init__(
        self, task: Task, count: int, generator: Any, dtype: torch.dtype, device: Any
    ) -> None:
        self.task, self.receiver, self.shape = task, task.receiver, task.shape
        self.goal, self.receiver_part, _ = task.parts
        self.fronthaul_bits, self.pilot_matrices = task.fronthaul_bits, None
        self._has_clusters, basis = task.clusters != "all", self.receiver_part.knowledge
        samples = {"statistics": 0, "block": 1, "samples": task.samples}[basis]
        self._place(count, samples, dtype, device)
        random = RandomSource(count, generator, torch.float64, self.device)
        self._networks = drawn = draw_networks(task, random)
        self._sharing = Sharing.of(drawn.groups, largest_group(task))
        self._correlation, self._pilots = drawn.correlation, drawn.pilot_precoders
        self._line_of_sight, self._serving = drawn.line_of_sight, drawn.serving
        self.precise_power, (num_aps, num_ues, rows, antennas) = drawn.max_power, task.shape
        self.noise = random.normal(samples, num_aps, task.pilot_count, rows * antennas, dtype=dtype)
        self.phases = random.phases(samples, num_aps, num_ues) if task.rician else None
        self._convert()
        self.observation = self._observe(random)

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
        return samples[:, :, :, 0] if self.receiver_part.knowledge == "block" else samples

    @cached_property
    def problems(self) -> list[Problem]:  # type: ignore[override]
        """The problems, copied to the host. A sampled receiver draws samples of its own there."""
        task, networks = self.task, NetworkBatch(len(self), self.shape, self.task.features)
        networks.coherence_length[:] = task.coherence_length
        for name, values in vars(self._networks).items():
            if values is not None:
                getattr(networks, name)[:] = values.numpy(force=True)
        blocks: Any = [None] * len(self)
        if self.receiver_part.knowledge == "block":
            blocks = self.estimates.numpy(force=True).astype(complex)
        rules = {name: getattr(task, name) for name in ("samples", "objective", "fronthaul_bits")}
        made = (
            make_problem(networks[row], task.receiver, seed=row, estimates=block, **rules)
            for row, block in enumerate(blocks)
        )
        return [problem.played_in(task) for problem in made]

    def _convert(self) -> None:
        drawn = self._networks
        self.max_power, self.weights, self.data_fraction, self.noise, self.phases = map(
            self.tensor,
            (drawn.max_power, drawn.weights, drawn.data_fraction, self.noise, self.phases),
        )
        budget = None if self.receiver_part.knowledge == "block" else self.fronthaul_bits
        self.bits = None if budget is None else budget * self.usual_shares

    def _observe(self, random: RandomSource) -> Any:
        task, true = self.task, self._networks
        shown = true if task.knowledge_part.is_exact else _sounded(task, true, random)
        episodes: Any = SimpleNamespace(task=task, networks=true, shown=shown)
        if self.receiver_part.knowledge == "block":
            episodes.estimates = self.in_double_precision.estimates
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
    **changes: Any,
) -> DrawnBatch:
    """Draw new problems and their observations, all in torch. It is untested on GPUs.

    The drops follow the environment's distribution, but not its seeds. Neither this nor `reward`
    on the result reads a value back to the host, unless the task chooses APs, pilots or pilot
    matrices, or its objective sees the decision. So an action with NaN earns NaN, and no error.

    Args:
        config: the name or TOML file of a task with one step and a synthetic channel, or the task.
        count: B, the number of drops.
        generator: gives all random numbers; torch's global one by default.
        device: where the tensors live; by default the generator's device, or else torch's default.
        dtype: the reward's precision. torch.complex64 goes with float32 actions.
        **changes: fields of `cfenv.Task` that differ from the task's, such as `observation`.

    Returns:
        A batch that `reward` and the other functions here take, with its `observation`.
    """
    task, count = load_task(config, **changes), whole_number("count", count, 1)
    require_synthetic(task)
    obstacles = {
        "dynamics": not task.parts.dynamics.is_still,
        "episode_length": task.episode_length > 1,
        "knowledge": type(task.knowledge_part) not in (Exact, Local, Sounded),
    }
    for field in filter(obstacles.get, obstacles):
        raise UnsupportedTask(
            f"{field} is {getattr(task, field)!r}, but torch draws only single steps under our own "
            "kinds of knowledge: use a vector environment and its problems"
        )
    if not isinstance(generator, torch.Generator | None):
        raise ValueError(f"generator is {generator!r}: give torch.Generator(device).manual_seed(0)")
    device = checked_device(device or getattr(generator, "device", None))
    if generator is not None and device.type not in (generator.device.type, "meta"):
        raise ValueError(f"generator is on {generator.device}: give one that is on {device}")
    return DrawnBatch(task, count, generator, dtype, device)
