"""`cfenv_agents.general.model.GeneralPrecoder` for one network."""

from pathlib import Path

import numpy as np

import cfenv
from cfenv.receivers.compiled import estimate
from cfenv.support.arrays import Array, Observation
from cfenv.support.validation import check_shapes
from cfenv.tasks.actions import encode
from cfenv.tasks.layout import rebuild
from cfenv_baselines.pilots import matched_pilots, separated_pilots

from ..general import bits
from ..general.features import embeddings, layer_maps
from ..general.inputs import OBJECTIVES, block_view, style_of
from ..kernels import general
from ..stored.cards import Card
from .weights import Layout, Linear, read_maps


def _layout(
    link_width: int, ue_width: int, bits_width: int = 0, sets_pilots: bool = False
) -> Layout:
    once, repeated = (maps(link_width, ue_width) for maps in (embeddings, layer_maps))
    if bits_width:
        once |= {f"bits.{name}": shape for name, shape in bits.weight_shapes(bits_width).items()}
    return {n: Linear(*s) for n, s in once.items()}, {n: Linear(*s) for n, s in repeated.items()}


class CompiledGeneral:
    """The general precoder in a weights file, for the observations of `task`."""

    def __init__(self, path: Path, card: Card, task: cfenv.Task) -> None:
        maps, self.coefficients = read_maps(path, card, _layout)
        self._bits: dict[str, Array] = {}
        for name in [name for name in maps if name.startswith("bits.")]:
            joined, own = maps.pop(name), name.removeprefix("bits.")
            self._bits |= {f"{own}.weight": joined[:, :-1].copy(), f"{own}.bias": joined[:, -1]}
        self._sets_pilots = task.sets_pilots and card.architecture.get("sets_pilots")
        self._weights, self._task = general.Weights(**maps), task
        self._context = style_of(task.receiver), OBJECTIVES.index(task.objective.name)

    def action(self, observation: Observation) -> Array:
        """The action for a full observation. See `cfenv_agents.general.policy.decision_for`."""
        task, (network, estimates) = self._task, rebuild(observation, self._task)
        if self._sets_pilots:
            precoders = self._forward(
                network.replace(pilot_precoders=separated_pilots(network)), None
            )
            return encode(task, precoders, matched_pilots(network, precoders), network)
        precoders = self._forward(network, estimates)
        if not self._bits or not task.chooses("bits") or task.fronthaul_bits is None:
            return encode(task, precoders, network=network)
        links, budget = bits.read_links(network, precoders), task.fronthaul_bits
        shares = bits.shares_of(self._bits, links, budget / task.ue_antennas)
        return encode(task, precoders, network=network, bits=budget * shares)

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
