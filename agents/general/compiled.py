"""The general precoder on its kernels, which are over ten times as quick as its readable form."""

from collections.abc import Sequence

import numpy as np

import cfenv
from cfenv.receivers.compiled import estimate
from cfenv.support.arrays import Array
from cfenv.support.validation import check_shapes

from ..kernels import general
from ..layers import Weights, layers_of
from .inputs import OBJECTIVES, block_view, style_of


class CompiledGeneral:
    """The network of `weights`, whose shapes the kernels trust, on the networks of `task`."""

    def __init__(self, weights: Weights, task: cfenv.Task) -> None:
        def joined(maps: Weights, name: str) -> Array:
            return np.column_stack([maps[f"{name}.weight"], maps[f"{name}.bias"]]).astype(float)

        layers, (links, ues, *repeated) = layers_of(weights), general.Weights._fields
        stacked = (np.array([joined(layer, name) for layer in layers]) for name in repeated)
        self._weights = general.Weights(joined(weights, links), joined(weights, ues), *stacked)
        self._context = style_of(task.receiver), OBJECTIVES.index(task.objective.name)

    def __call__(self, networks: Sequence[cfenv.Network], estimates: Array | None) -> Array:
        """The precoders, (B, K, N, N), for B networks and any `estimates` of their blocks."""
        blocks = [None] * len(networks) if estimates is None else estimates
        return np.array([*map(self._forward, networks, blocks)])

    def _forward(self, network: cfenv.Network, estimates: Array | None) -> Array:
        (num_aps, num_ues, rows, antennas), power = network.shape, network.max_power
        if estimates is not None:
            check_shapes({"estimates": (estimates, network.shape)})
        channel, _, estimated, _ = estimate(network)
        steady, views = network.line_of_sight, np.zeros((num_ues, 2 * antennas**2))
        if estimates is not None:
            errors = general.unknown_powers(channel, estimated, power).reshape(1, -1)[:, :num_aps]
            steady = estimates
            views = block_view(estimates[None], power[None], errors).reshape(num_ues, -1)
        if steady is None:
            steady = np.zeros((0, num_ues, rows, antennas), complex)
        serving = np.ones((num_aps, num_ues)) if network.serving is None else 1.0 * network.serving
        priority = network.weights * (num_ues / max(network.weights.sum(), 1e-30))
        links = channel, estimated, steady, serving[..., None]
        ues = network.groups, power, priority[:, None], views
        return general.forward(self._weights, *links, *ues, *self._context)
