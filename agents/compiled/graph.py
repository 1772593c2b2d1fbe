"""`cfenv_agents.graph.model.GraphPrecoder` for one observation."""

from pathlib import Path

import numpy as np

import cfenv
from cfenv.formulas.actions import PILOT_REACH, decode
from cfenv.formulas.algebra import adjoint, to_hermitian, to_real
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.layout import observed_entries
from cfenv.tasks.radio_entries import from_decibels

from ..graph.joint_view import joint_view
from ..kernels import graph
from ..stored.cards import Card, misfitting_weights
from .weights import Layout, Linear, read_maps


def _layout(width: int, node_width: int, centralized: bool, joint_pilots: bool) -> Layout:
    heads, (kinds, views) = 1 + joint_pilots, (3, 2) if centralized else (2, 0)
    senses = 1 + heads * (2 + 2 * views) + 2 * views
    return {
        "embed_links": Linear(10 + 3 * centralized, width),
        "embed_ues": Linear(2, node_width),
    }, {
        "sense": Linear(heads * (kinds + 2), width, bias=False),
        "ue.0": Linear(node_width + width + senses, node_width),
        "ue.2": Linear(node_width, node_width),
        "from_ues": Linear(2 * node_width, width),
        "from_aps.0": Linear(width + 1, node_width),
        "from_aps.2": Linear(node_width, width),
        "link_in": Linear(width, width, bias=False),
        "link_out": Linear(width, width),
        "coefficients": Linear(width, heads * kinds),
        "prices": Linear(width, heads),
        "ue_out.0": Linear(node_width + width, node_width),
        "ue_out.2": Linear(node_width, heads * (3 + views)),
    }


class CompiledGraph:
    """The network of `gnn`, `ppo` and `sac` in a weights file, for the observations of `task`."""

    def __init__(self, path: Path, card: Card, task: cfenv.Task) -> None:
        maps, self.coefficients = read_maps(path, card, _layout)
        kind = card.architecture["centralized"], card.architecture["joint_pilots"]
        if kind != (task.receiver.sees_a_block, task.joint_pilots):
            raise misfitting_weights(path, ValueError("its architecture is not for its task"))
        self._weights, self._task = graph.Weights(**maps), task
        self._no_block = np.zeros((*task.shape[:2], 0)), np.zeros((task.num_ues, 0))
        self._uniform = np.eye(task.ue_antennas) / np.sqrt(task.ue_antennas)

    def action(self, observation: Observation) -> Array:
        """The action for a full observation."""
        entries, antennas = observed_entries(observation, self._task), self._task.ue_antennas
        correlation, sharing, priorities = (
            np.require(entries[key], np.float32, ["C", "W"])
            for key in ("correlation", "pilots", "weights")
        )
        snr = from_decibels(np.add(entries["gain"], entries["power"], dtype=float, order="C"))
        grams, views = _read_block(entries, snr) if "estimates" in entries else self._no_block
        shapes, scores = graph.forward(
            self._weights, correlation, snr[..., None], sharing, priorities, grams, views, antennas
        ).reshape(2, len(sharing), -1, antennas, antennas)
        numbers = shapes[:, :1] - self._uniform
        if self._task.joint_pilots:
            pilots = _place_pilots(shapes[:, 1], scores[:, 1], snr.sum(0), sharing)
            offset = (pilots[:, None] - self._uniform) / PILOT_REACH
            numbers = np.concatenate([numbers, offset.real, offset.imag], 1)
        return numbers.astype(np.float32).ravel().clip(-1, 1)

    def precoders(self, observation: Observation, problem: cfenv.Problem) -> Array:
        """The precoders, (K, N, N), for an observation and the problem that it describes."""
        action = self.action(observation).astype(float)
        return decode(action, problem.network.max_power, self._task.ue_antennas)[0]


def _read_block(entries: dict[str, Array], snr: Array) -> tuple[Array, Array]:
    """Each link's Ĥᴴ Ĥ, (M, K, N²), and the UEs' joint view, (K, 2·N²). `snr` is (M, K)."""
    estimates = np.array(entries["estimates"], float, order="C").view(complex)[..., 0]
    sharing, (num_aps, num_ues, rows, antennas) = entries["pilots"], estimates.shape
    pilot_snr = snr * (1 / sharing.sum(-1)).sum() * antennas
    unknown = snr * (1 - pilot_snr / (1 + pilot_snr @ sharing))
    scale = np.sqrt(rows * snr / (1 + unknown.sum(1, keepdims=True)))
    view = joint_view((estimates * scale[..., None, None])[None])
    grams = to_real(adjoint(estimates) @ estimates)
    return grams.reshape(num_aps, num_ues, -1), view.reshape(num_ues, -1)


def _place_pilots(shapes: Array, scores: Array, strength: Array, sharing: Array) -> Array:
    """See `cfenv_agents.graph.model._place_pilots`."""
    rising = to_hermitian(shapes) @ np.linalg.eigh(to_hermitian(scores)).eigenvectors
    stronger_partners = (sharing * (strength > strength[:, None])).sum(-1)
    return np.where(stronger_partners[:, None, None] % 2 == 1, rising, rising[..., ::-1])
