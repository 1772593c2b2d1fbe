"""`cfenv_agents.general.model.GeneralPrecoder` for one network."""

from pathlib import Path

import numpy as np

import cfenv
from cfenv.arrays import Array, Observation
from cfenv.envs.actions import encode
from cfenv.envs.observations import rebuild
from cfenv.receivers.compiled import estimate
from cfenv.validation import check_shapes

from ..general.features import embeddings, layer_maps
from ..general.inputs import OBJECTIVES, block_view, style_of
from ..kernels import general
from ..stored.cards import Card
from .weights import Layout, Linear, read_maps


def _layout(link_width: int, ue_width: int) -> Layout:
    once, repeated = (maps(link_width, ue_width) for maps in (embeddings, layer_maps))
    return {n: Linear(*s) for n, s in once.items()}, {n: Linear(*s) for n, s in repeated.items()}


class CompiledGeneral:
    """The general precoder in a weights file, for the observations of `task`."""

    def __init__(self, path: Path, card: Card, task: cfenv.Task) -> None:
        maps, self.coefficients = read_maps(path, card, _layout)
        self._weights, self._task = general.Weights(**maps), task
        self._context = style_of(task.parts.receiver), OBJECTIVES.index(task.parts.objective.name)

    def action(self, observation: Observation) -> Array:
        """The action for a full observation."""
        network, estimates = rebuild(observation, self._task)
        return encode(self._task, self._forward(network, estimates), network=network)

    def precoders(self, observation: Observation, problem: cfenv.Problem) -> Array:
        """The precoders, (K, N, N), for an observation and the problem that it describes."""
        return self._forward(problem.network, problem.estimates)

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
