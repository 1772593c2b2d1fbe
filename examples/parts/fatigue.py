"""Dynamics of your own: a UE's amplifier warms up as it sends, and a warm one sends less."""

from typing import Any

import numpy as np

import cfenv
from cfenv import Array


@cfenv.register
class Fatigue(cfenv.Dynamics):
    """A step pays the sum SE. Heat runs from 0 to 1, and scales the next precoder down."""

    name = "fatigue"
    entries = (cfenv.ObservationEntry("heat", "K", lambda view: view.episodes.memory[view.rows]),)

    def allocate(self, task: cfenv.Task, size: int) -> Array:
        """Each UE's heat in each episode, (size, K)."""
        return np.zeros((size, task.num_ues))

    def reset(self, episodes: Any, rows: Array, generators: Any) -> None:
        """Episodes start cold."""
        episodes.memory[rows] = 0

    def constrain(self, episodes: Any, rows: Array, precoders: Array) -> Array:
        """The precoders that the amplifiers manage, (R, K, N, N)."""
        return precoders * (1 - episodes.memory[rows])[..., None, None]

    def outcome(self, episodes: Any, rows: Array, info: dict[str, Array]) -> cfenv.Outcome:
        """The rewards, (R,), and the info."""
        return cfenv.Outcome(info["spectral_efficiency"].sum(-1), info)

    def advance(
        self, episodes: Any, rows: Array, actions: Array, outcome: cfenv.Outcome, generators: Any
    ) -> None:
        """Half of the heat stays, and full power adds as much again."""
        power = (abs(outcome.info["precoders"]) ** 2).sum((-2, -1))
        episodes.memory[rows] = (
            episodes.memory[rows] + power / episodes.networks.max_power[rows]
        ) / 2
