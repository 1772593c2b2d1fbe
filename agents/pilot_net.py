"""`pilot-net`: learns what it costs two UEs to share a pilot. Its weights fit any size."""

from collections.abc import Mapping

import numpy as np

from cfenv import Policy, Task
from cfenv.formulas.algebra import library
from cfenv.support.arrays import Array, Tensor
from cfenv.tasks.radio_entries import from_decibels
from cfenv_baselines.assignment.policies import RulePolicy
from cfenv_baselines.assignment.rules import STARTS, colour

from .layers import NEAR_ZERO, Linear, Shapes, Weights, linear

_LINK_FEATURES, _UE_FEATURES = 4, 6


def weight_shapes(width: int, overlaps: int) -> Shapes:
    """The linear maps, for an even number of learned `overlaps`."""
    return {
        "links": Linear(_LINK_FEATURES, width),
        "profiles": Linear(width, 2 * overlaps),
        "first": Linear(2 * overlaps + _UE_FEATURES, width),
        "second": Linear(2 * overlaps + _UE_FEATURES, width),
        "pairs": Linear(2 * overlaps, width),
        "hidden": Linear(width, width),
        "out": Linear(width, 1, start=NEAR_ZERO),
    }


def read(entries: Mapping[str, Array], task: Task) -> tuple[Array, Array, Array]:
    """From a full observation: the features of links, (M, K, 4), and of UEs, (K, 6), and the
    links' correlations at unit trace, (K, M, (NL)²)."""
    heard = (entries["gain"] + entries["power"]).clip(min=-4)
    loads = np.log10(1 + from_decibels(heard).sum(1, keepdims=True)) / 2
    shares = heard - loads
    links = np.stack([heard, shares, shares - shares.max(0), heard - heard.max(1)[:, None]], -1)
    sizes = task.num_ues / task.pilot_count, task.num_aps / task.num_ues, *task.shape[2:]
    ues = np.empty((task.num_ues, _UE_FEATURES), np.float32)
    ues[:, 0], ues[:, 1], ues[:, 2:] = shares.max(0), entries["weights"], np.log(sizes) / 2
    return links, ues, entries["correlation"].reshape(*heard.shape, -1).swapaxes(0, 1)


def pair_costs(weights: Weights, links: Tensor, ues: Tensor, shapes: Tensor) -> Tensor:
    """What each UE loses if another shares its pilot, (K, K), from the output of `read`.

    Each overlap is an inner product of two UEs' learned profiles over the APs. In half of them, an
    AP counts by how alike the two links' correlations are.
    """
    xp = library(links)
    exponents = linear(weights, "profiles", linear(weights, "links", links).clip(min=0))
    profiles = xp.exp((exponents + 3 * links[..., 2:3]).clip(-20, 20)).swapaxes(0, 2)
    totals, count = profiles.sum(-1), len(profiles) // 2
    profiles = profiles / totals[..., None]
    first, second, half = profiles[:count], profiles[count:], count // 2
    aimed = [
        (each[:half, ..., None] * shapes).reshape(half, len(ues), -1) for each in (first, second)
    ]
    found = xp.concatenate([aimed[0] @ aimed[1].mT, first[half:] @ second[half:].mT])
    found = xp.log(found.clip(min=1e-6)) / 4 + 1
    pairs = xp.concatenate([found, found.mT]).swapaxes(0, 2)
    own = xp.concatenate([xp.log(totals.T) / 4, ues], -1)
    states = linear(weights, "pairs", pairs) + linear(weights, "first", own)[:, None]
    states = (states + linear(weights, "second", own)).clip(min=0)
    states = states + linear(weights, "hidden", states).clip(min=0)
    return 0.05 * xp.exp(linear(weights, "out", states)[..., 0].clip(max=8))


def pilot_net(weights: Weights, task: Task, **_: object) -> Policy:
    """Colours the graph whose edges cost what the network of `weights` says."""
    return RulePolicy(
        task, lambda seen: colour(pair_costs(weights, *read(seen, task)), task.pilot_count, STARTS)
    )
