"""Networks from a torch generator, through the formulas that the environments draw with."""

import math
from types import SimpleNamespace
from typing import Any

import torch

from cfenv import parts
from cfenv.channels.geometric import LocalScattering
from cfenv.channels.weichselberger import Independent, Kronecker, Weichselberger
from cfenv.episodes.task import Task
from cfenv.formulas import arrays, drawing
from cfenv.formulas.algebra import identity
from cfenv.knowledge.kinds import Exact, Local, Sounded
from cfenv.support.validation import UnsupportedTask


class RandomSource:
    """Random tensors of one real `dtype` on one device, each with a leading axis of `count`."""

    def __init__(
        self,
        count: int,
        generator: torch.Generator | None,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self.count, self.dtype, self.device = count, dtype, device
        self._source: dict[str, Any] = {"generator": generator, "device": device}

    def uniform(self, *shape: int, dtype: torch.dtype | None = None) -> torch.Tensor:
        """Uniform on [0, 1)."""
        return torch.rand((self.count, *shape), dtype=dtype or self.dtype, **self._source)

    def normal(self, *shape: int, dtype: torch.dtype | None = None) -> torch.Tensor:
        """Unit Gaussian, and complex if the `dtype` is."""
        return torch.randn((self.count, *shape), dtype=dtype or self.dtype, **self._source)

    def phases(self, *shape: int) -> torch.Tensor:
        """e^{jφ} for uniform φ."""
        return torch.exp(2j * math.pi * self.uniform(*shape))

    def fixed(self, value: float | tuple[float, ...], *shape: int) -> torch.Tensor:
        """The same for each drop."""
        given = torch.tensor(value, dtype=self.dtype, device=self.device)
        return given.expand(self.count, *shape)

    def per_ue(self, value: Any, bounds: tuple[float, float] | None, num_ues: int) -> torch.Tensor:
        """Uniform between the `bounds`, or without any, the `value`."""
        if bounds is None:
            return self.fixed(value, num_ues)
        return bounds[0] + (bounds[1] - bounds[0]) * self.uniform(num_ues)


def require_synthetic(task: Task) -> None:
    """Refuse a task whose networks or observations do not come from our formulas."""
    obstacles = {
        "networks": task.networks is not None,
        "fading": type(parts.find("channels", task.fading)) not in _LINKS,
        "knowledge": type(task.knowledge_part) not in (Exact, Local, Sounded),
        "decisions": not all(c.is_built_in for c in (*task.choices, task.precoder_choice) if c),
    }
    for field in filter(obstacles.get, obstacles):
        raise UnsupportedTask(
            f"{field} is {str(getattr(task, field))!r}, which torch cannot draw: pass "
            "compiled=True, or give the problems of a vector environment to differentiable.prepare"
        )


def draw_networks(task: Task, random: RandomSource) -> SimpleNamespace:
    """The arrays of a `NetworkBatch`, as tensors."""
    (num_aps, num_ues, ap_antennas, antennas), constants = task.shape, task.propagation
    positions = task.area_side * random.uniform(num_aps + num_ues, 2)
    gains = drawing.link_gains(positions, random.normal(num_aps + num_ues), num_aps, constants)
    if task.shadowing == "links":
        field = drawing.shadowing(
            positions[:, num_aps:], random.normal(num_aps, num_ues), constants
        )
        gains = gains * 10 ** (task.shadowing_db * field / 10)
    heights, facing = (
        random.fixed(task.height_difference, num_aps, num_ues),
        random.uniform(num_ues),
    )
    geometry = arrays.Geometry(positions, heights, 2 * math.pi * facing, constants.period)
    correlation = _LINKS[type(parts.find("channels", task.fading))](task, random, geometry, gains)
    steady = None
    if task.rician:
        factor = task.rician_factor_db, task.rician_decay_db
        steady, left = arrays.lines_of_sight(geometry, gains, ap_antennas, antennas, *factor)
        correlation = correlation * left[..., None, None]

    power = random.per_ue(task.max_power, task.power_range, num_ues)
    if task.pilot_rule == "textbook":
        groups = drawing.quietest_pilots(gains, task.pilot_count)
    else:
        groups = drawing.assign_pilots(gains, power, task.pilot_count)
    serving = None if task.clusters == "all" else gains >= 0
    if task.clusters == "user-centric":
        serving = drawing.user_centric(gains, groups, task.pilot_count)
    return SimpleNamespace(
        correlation=correlation,
        line_of_sight=steady,
        serving=serving,
        groups=groups,
        positions=positions,
        max_power=power,
        weights=random.per_ue(task.weights, task.weight_range, num_ues),
        pilot_precoders=(power / antennas).sqrt()[..., None, None]
        * identity(antennas, correlation),
        data_fraction=random.fixed(1 - task.pilot_count * antennas / task.coherence_length),
    )


def largest_group(task: Task) -> int:
    """The most UEs that the task's rule can put on one pilot."""
    if task.pilot_rule == "textbook":
        return task.num_ues - task.pilot_count + 1
    return -(-task.num_ues // task.pilot_count)


def _coupled(
    task: Task, random: RandomSource, _: arrays.Geometry, gains: torch.Tensor
) -> torch.Tensor:
    num_aps, num_ues, rows, antennas = task.shape
    coupling = random.uniform(num_aps, num_ues, 1 + rows * antennas)
    # Single precision moves the directions a little, but leaves R exactly semidefinite.
    draw = random.uniform if task.bases == "paper" else random.normal
    bases = draw(num_aps, num_ues, 2 * (rows**2 + antennas**2), dtype=torch.float32)
    separable = parts.find("channels", task.fading).separable
    return drawing.coupled_links(gains, coupling, bases, rows, task.dominant_share, separable)


def _independent(
    task: Task, random: RandomSource, _: arrays.Geometry, gains: torch.Tensor
) -> torch.Tensor:
    return (gains + 0j)[..., None, None] * identity(task.ap_antennas * task.ue_antennas, gains)


def _scattered(
    task: Task, _: RandomSource, geometry: arrays.Geometry, gains: torch.Tensor
) -> torch.Tensor:
    spread = math.radians(task.angular_spread)
    return arrays.scattered_links(geometry, gains, task.ap_antennas, task.ue_antennas, spread)


_LINKS = {
    Weichselberger: _coupled,
    Kronecker: _coupled,
    Independent: _independent,
    LocalScattering: _scattered,
}
