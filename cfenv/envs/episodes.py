"""The state and the rules of a batch of episodes, which every environment is a face of."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cfenv.arrays import Array
from cfenv.envs.task import Task
from cfenv.formulas.actions import decode
from cfenv.io.folders import NetworkFolder
from cfenv.kernels.mr import batch_rates
from cfenv.radio.batch import NetworkBatch
from cfenv.radio.drawing import draw_networks
from cfenv.radio.network import Network
from cfenv.receivers import SAMPLED, Problem, make_problem
from cfenv.validation import unknown


class Outcome(NamedTuple):
    """What some episodes' actions gave. Each array has a leading axis over those episodes."""

    rewards: Array
    info: dict[str, Array]


def chosen_network(options: dict[str, Any] | None) -> Network | None:
    """The network that the options of `reset` ask for, if any."""
    for key in options or {}:
        if key != "network":
            raise unknown("reset option", key, ["network"])
    return (options or {}).get("network")


class Episodes:
    """`size` independent episodes of one task.

    Methods work on `rows`, an array of episode numbers; threads may work on disjoint rows.
    """

    def __init__(self, task: Task, size: int) -> None:
        self.task = task
        self.networks = NetworkBatch(size, task.shape)
        self.steps = np.zeros(size, int)
        self.last_action = np.zeros((size, task.action_size))
        self.last_spectral_efficiency = np.zeros((size, task.num_ues))
        self.estimates = np.zeros((size, *task.shape), complex)
        self._folder: NetworkFolder | None = None
        self._sample_seeds = [0] * size
        self._problems: list[Problem | None] = [None] * size

    def reset(
        self, rows: Array, generators: Sequence[np.random.Generator], network: Network | None = None
    ) -> None:
        """Start episodes on `network`, or on a new drop from each row's generator."""
        if network is not None:
            for row in rows:
                self.networks[row] = network
        elif self.task.networks is not None:
            self._folder = self._folder or NetworkFolder(self.task.networks)
            for row, rng in zip(rows, generators, strict=True):
                self.networks[row] = self._folder[int(rng.integers(len(self._folder)))]
        else:
            draw_networks(self.task, generators, self.networks, rows)
        self.steps[rows] = 0
        self.last_action[rows] = 0
        self.last_spectral_efficiency[rows] = 0
        for row, rng in zip(rows.tolist(), generators, strict=True):
            self._problems[row] = None
            if self.task.receiver in SAMPLED:
                self._sample_seeds[row] = int(rng.integers(2**63))
            elif self.task.receiver == "centralized":
                self._new_block(row, rng)

    def problem(self, row: int) -> Problem:
        """The problem that the row's next action is scored on."""
        problem = self._problems[row]
        if problem is None:
            problem = self._problems[row] = make_problem(
                self.networks[row],
                self.task.receiver,
                samples=self.task.samples,
                seed=self._sample_seeds[row],
            )
        return problem

    def fork(self) -> "Episodes":
        """A copy that plays on by itself. It shares what no step changes, so never reset it."""
        if self.task.receiver in SAMPLED:
            for row in range(len(self.networks)):
                self.problem(row)
        fixed = self.task, self.networks, self._folder, *self._problems
        return copy.deepcopy(self, {id(each): each for each in fixed})

    def score(self, rows: Array, actions: Array) -> Outcome:
        """What actions (len(rows), action size) would give, without moving the episodes on."""
        task, networks = self.task, self.networks
        precoders, pilots = decode(actions, networks.max_power[rows], task.ue_antennas)
        if task.receiver == "lsfd-mr" and (task.episode_length == 1 or task.joint_pilots):
            # Nothing is worth keeping for a later step, so one kernel call does all the rows.
            sent = networks.pilot_precoders[rows] if pilots is None else pilots
            rates = batch_rates(networks.correlation, networks.groups, rows, sent, precoders)
            efficiency = rates * (networks.data_fraction[rows, None] / math.log(2))
        else:
            efficiency = np.empty(precoders.shape[:2])
            for i, row in enumerate(rows):
                problem = self.problem(row)
                if pilots is not None:
                    problem = problem.with_pilot_precoders(pilots[i])
                efficiency[i] = problem.spectral_efficiency(precoders[i])
        info = {"spectral_efficiency": efficiency, "precoders": precoders}
        if pilots is not None:
            info["pilot_precoders"] = pilots
        return Outcome((efficiency * networks.weights[rows]).sum(-1), info)

    def step(
        self, rows: Array, actions: Array, generators: Sequence[np.random.Generator]
    ) -> tuple[Outcome, Array]:
        """Play one action in each row, and say which of those episodes have ended."""
        outcome = self.score(rows, actions)
        self.steps[rows] += 1
        ended = self.steps[rows] >= self.task.episode_length
        if self.task.episode_length > 1:
            self.last_action[rows] = actions.clip(-1, 1)
            self.last_spectral_efficiency[rows] = outcome.info["spectral_efficiency"]
            if self.task.receiver == "centralized":
                for i in np.flatnonzero(~ended).tolist():
                    self._new_block(rows[i], generators[i])
        return outcome, ended

    def _new_block(self, row: int, rng: np.random.Generator) -> None:
        problem = self._problems[row] = make_problem(self.networks[row], "centralized", seed=rng)
        self.estimates[row] = problem.estimates
