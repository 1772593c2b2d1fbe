"""The critic that trains a team on traffic. It sees all UEs, and values what a slot leaves."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from cfenv.envs.tensors import on_device
from cfenv.formulas.algebra import trace
from cfenv.support.arrays import Array, either
from cfenv.tasks.playing import Episodes

from .. import scheduler as network
from ..layers import NEAR_ZERO, Linear
from ..scheduler import disturbances
from .parameters import LinearMaps

_FEATURES = 14
# About this share of what arrives is delivered. Charging it on arrival centres the values.
_USUAL_SHARE = 0.55


class Slot(NamedTuple):
    """Some episodes after a slot, and before the next frames arrive. Arrays are (rows, K)."""

    nodes: Tensor  # (rows, K, features)
    edges: Tensor  # (rows, relations, K, K)
    worth: Tensor  # what each frame pays, in a unit of the drop's own
    is_complete: Tensor
    is_open: Tensor


class Critic(LinearMaps):
    """The scheduler's graph network, which gives each open frame's chance and the worth to come."""

    def __init__(self, width: int, device: torch.device) -> None:
        shapes = network.weight_shapes(width, 1)
        super().__init__(
            shapes | {"embed": Linear(_FEATURES, width), "out": Linear(width, 2, start=NEAR_ZERO)}
        )
        self.to(device)
        self._device = device

    def survey(self, episodes: Episodes) -> None:
        """Take note of new drops."""
        networks, self._episodes = episodes.networks, episodes
        gains = trace(networks.correlation) / networks.correlation.shape[-1]
        snr = (gains * networks.max_power[:, None]).astype(np.float32)
        self._solo = np.maximum(episodes.memory.solo_rate, 1e-3)
        partners = networks.groups[:, None] == networks.groups[..., None]
        self._edges = disturbances(snr, partners)
        lasting = [self._solo / 3, (snr / (1 + snr)).sum(-2) + 1e-2, snr.sum(-2) ** 0.3 + 0.1]
        self._lasting = np.log(np.stack(lasting, -1))
        self._unit = 8 * (networks.weights * self._solo).mean(-1, keepdims=True) + 1e-9

    def after(self, rows: Array, actions: Array) -> Slot:
        """What `actions` would leave in `rows`, which may repeat. The episodes do not move on."""
        episodes, frames = self._episodes, self._episodes.memory
        info, solo = episodes.score(rows, actions.astype(float)).info, self._solo[rows]
        worth = episodes.networks.weights[rows] * frames.size[rows] / self._unit[rows]
        is_open = (frames.size[rows] > 0) & ~(info["completed"] | info["missed"])
        slots = np.maximum(frames.slots_left[rows] - 1, 1)
        remaining = (frames.remaining[rows] - info["spectral_efficiency"]).clip(min=0) / solo
        to_end = episodes.task.episode_length - episodes.steps[rows, None]
        energy = (frames.energy[rows] - info["energy_used"]) / episodes.networks.max_power[rows]
        nodes = np.empty((*solo.shape, _FEATURES), np.float32)
        nodes[..., 0], nodes[..., 1], nodes[..., 2] = 1, worth, np.log(slots)
        nodes[..., 3], nodes[..., 4] = remaining / 4, np.log(remaining / slots + 0.05)
        nodes[..., 5], nodes[..., 6] = 2 * np.minimum(remaining / slots, 1.5), slots == 1
        nodes[..., :7] *= is_open[..., None]
        nodes[..., 7] = frames.window[rows].clip(0, 8) / 4
        nodes[..., 8], nodes[..., 9] = np.minimum(to_end / 8, 2), to_end < frames.window[rows] + 5
        nodes[..., 10] = np.sqrt((energy / to_end).clip(0, 1))
        nodes[..., 11:] = self._lasting[rows]
        each = (values.astype(np.float32) for values in (worth, info["completed"], is_open))
        return Slot(*on_device((nodes, self._edges[rows], *each), self._device))

    @torch.no_grad()
    def worth(self, slot: Slot) -> Tensor:
        """What the slot pays and what is expected after it, (rows,)."""
        odds, later = self._predict(slot)
        return (slot.worth * (slot.is_complete + slot.is_open * odds.sigmoid())).sum(-1) + later

    def loss(self, slots: list[Slot], discount: float, td_lambda: float) -> Tensor:
        """The errors against λ-returns, on the same episodes' slots in a row."""
        every = Slot(*map(torch.stack, zip(*slots, strict=True)))
        odds, later = self._predict(every)
        chances, laters = odds.detach().sigmoid(), later.detach().clone()
        for now, then in pairwise(range(len(slots) - 1, -1, -1)):
            slot, earlier = slots[now], slots[then]
            chance = torch.lerp(odds[now].detach().sigmoid(), chances[now], td_lambda)
            chances[then] = slot.is_complete + slot.is_open * chance
            is_new = 1 - earlier.is_open
            arrived = (is_new * slot.worth * (chances[then] - _USUAL_SHARE)).sum(-1)
            laters[then] = arrived + discount * later[now].detach().lerp(laters[now], td_lambda)
        stakes = every.worth * every.is_open
        error = binary_cross_entropy_with_logits(odds, chances, stakes, reduction="none").sum(-1)
        return (error + (later - laters) ** 2)[:-1].mean()

    def _predict(self, slot: Slot) -> tuple[Tensor, Tensor]:
        """The log odds that each open frame completes, and the worth of those yet to arrive."""
        weights = self.weights
        states = network.hidden_states(weights, either(slot.nodes), either(slot.edges))
        odds, later = either(network.corrections(weights, states)).unbind(-1)
        return 3 * odds, 0.3 * later.sum(-1)
