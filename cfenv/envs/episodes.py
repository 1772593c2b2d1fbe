"""The rules of a batch of episodes, shared by the single, vector and multi-agent environments."""

import copy
from typing import Any

import numpy as np

from cfenv.arrays import Array
from cfenv.envs.dynamics import Dynamics, Generators, Outcome
from cfenv.envs.state import EpisodeState
from cfenv.envs.task import Task
from cfenv.io.folders import NetworkFolder
from cfenv.radio.drawing import draw_networks
from cfenv.radio.network import Network
from cfenv.validation import unknown


def chosen_network(options: dict[str, Any] | None) -> Network | None:
    """The network that the options of `reset` ask for, if any."""
    for key in options or {}:
        if key != "network":
            raise unknown("reset option", key, ["network"])
    return (options or {}).get("network")


class Episodes(EpisodeState):
    """`size` independent episodes of one task.

    Methods work on `rows`, an array of episode numbers; threads may work on disjoint rows.
    """

    def __init__(self, task: Task, size: int) -> None:
        super().__init__(task, size)
        self.dynamics: Dynamics = self.parts.dynamics
        self.memory = self.dynamics.allocate(task, size)
        self._folder: NetworkFolder | None = None

    def reset(self, rows: Array, generators: Generators, network: Network | None = None) -> None:
        """Start episodes on `network`, or on a new drop from each row's generator."""
        if network is not None:
            for row in rows:
                self._place(row, network)
        elif self.task.networks is not None:
            self._folder = self._folder or NetworkFolder(self.task.networks)
            for row, rng in zip(rows, generators, strict=True):
                self._place(row, self._folder[int(rng.integers(len(self._folder)))])
        else:
            draw_networks(self.task, generators, self.networks, rows)
        self.steps[rows] = 0
        for _, written in self.lasting_entries.values():
            written[rows] = False
        self.renew_receiver(rows, generators)
        self.dynamics.reset(self, rows, generators)

    def _place(self, row: int, network: Network) -> None:
        self.networks[row] = network
        if self.task.clusters == "user-centric":
            self.networks.serving[row] = network.with_user_centric_clusters().serving

    def fork(self) -> "Episodes":
        """A copy that plays on by itself. It shares what no step changes, so never reset it."""
        if self._scorer is None:
            for row in range(len(self.networks)):
                self.problem(row)
        fixed = self.task, self.parts, self.dynamics, self.networks, self._folder, self._scorer
        return copy.deepcopy(self, {id(each): each for each in (*fixed, *self._problems)})

    def score(self, rows: Array, actions: Array) -> Outcome:
        """What actions (len(rows), action size) would give, without moving the episodes on."""
        chosen, pilots = self.dynamics.decode(self, rows, actions, self.task)
        precoders = self.dynamics.constrain(self, rows, chosen)
        efficiency = self.spectral_efficiency(rows, precoders, pilots)
        info = {"spectral_efficiency": efficiency, "precoders": precoders}
        if pilots is not None:
            info["pilot_precoders"] = pilots
        return self.dynamics.outcome(self, rows, info)

    def example_info(self, row: int) -> dict[str, Array]:
        """An info, (1, ...) under each key, with the keys and shapes of a step's."""
        precoders = self.networks.pilot_precoders[[row]]
        info = {"spectral_efficiency": np.ones((1, self.task.num_ues)), "precoders": precoders}
        if self.task.joint_pilots:
            info["pilot_precoders"] = precoders
        return self.dynamics.outcome(self, np.array([row]), info).info

    def step(self, rows: Array, actions: Array, generators: Generators) -> tuple[Outcome, Array]:
        """Play one action in each row, and say which of those episodes have ended."""
        outcome = self.score(rows, actions)
        self.steps[rows] += 1
        ended = self.steps[rows] >= self.task.episode_length
        self.dynamics.advance(self, rows, actions, outcome, generators)
        if self.parts.receiver.knowledge == "block" and not ended.all():
            self.renew_receiver(
                rows[~ended], [generators[i] for i in np.flatnonzero(~ended).tolist()]
            )
        return outcome, ended
