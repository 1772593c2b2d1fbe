"""The rules of a batch of episodes, shared by the single, vector and multi-agent environments."""

import contextlib
import copy
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from cfenv.channels.drawing import draw_networks
from cfenv.channels.network import Network
from cfenv.io.folders import NetworkFolder
from cfenv.support import meter
from cfenv.support.arrays import Array
from cfenv.support.validation import unknown
from cfenv.tasks.actions import choice_numbers, decided, encode, widened
from cfenv.tasks.dynamics import Generators, Outcome
from cfenv.tasks.state import EpisodeState
from cfenv.tasks.task import Task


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
        self.dynamics = task.dynamics
        self.memory = self.dynamics.allocate(task, size)
        self._folder: NetworkFolder | None = None
        self._has_limit = task.limit is not None

    def reset(self, rows: Array, generators: Generators, network: Network | None = None) -> None:
        """Start episodes on `network`, or on a new drop from each row's generator."""
        if network is not None:
            for row in rows:
                self.store(row, network)
        elif folder := self._folder or self.task.own_networks():
            self._folder = folder
            for row, rng in zip(rows, generators, strict=True):
                self.store(row, folder[int(rng.integers(len(folder)))])
        else:
            draw_networks(self.task, generators, self._true, rows, backend=self.task.backend)
            if self._has_limit:
                for row in rows:
                    self.store(row, self._true[row])
        self.steps[rows] = 0
        self._forget(rows)
        for row in rows.tolist() if self._informants else ():
            self._informants.pop(row, None)
        # Dynamics need the clusters, which may come from what is shown.
        is_early = self.task.clusters == "user-centric"
        if is_early:
            self._inform(rows, generators)
        self.renew_receiver(rows, generators)
        if self.dynamics.is_built_in:
            self.dynamics.reset(self, rows, generators)
        else:
            self._reset_own_dynamics(rows, generators)
        if not is_early:
            self._inform(rows, generators)

    def _reset_own_dynamics(self, rows: Array, generators: Generators) -> None:
        """A user's `reset` may also write to the networks' arrays, so look for any change."""
        before = [self._true[row] for row in rows]
        self._starting.add(threading.get_ident())
        try:
            self.dynamics.reset(self, rows, generators)
        finally:
            self._starting.discard(threading.get_ident())
        for row, old, rng in zip(rows.tolist(), before, generators, strict=True):
            new = self._true[row]
            if not all(np.array_equal(v, getattr(old, name)) for name, v in vars(new).items()):
                self.store(row, new)
                self._forget(np.array([row]))
                if row in self._informants:
                    self._inform(np.array([row]), [rng])
                if self.task.receiver.sees_a_block:
                    self._new_problem(row, rng)

    def fork(self) -> "Episodes":
        """A copy that plays on by itself."""
        if self._scorer is None:
            for row in range(len(self.steps)):
                self.problem(row)
        fixed = self.task, self._folder, *self._problems
        return copy.deepcopy(self, {id(each): each for each in fixed})

    @contextlib.contextmanager
    def choosing(
        self, rows: Array, actions: Array, task: Task
    ) -> Iterator[tuple[Array, dict[str, Array]]]:
        """Put `rows` under the choices in their `actions`, which have the form of `task`.

        Gives the rest of the actions, and each choice with a leading axis over the rows.
        """
        if not task.choices:
            yield actions, {}
            return
        rest, numbers = choice_numbers(task, actions)
        listed, knows_all = rows.tolist(), self._believed is self._true
        knows_all = knows_all or task.knowledge.is_exact
        try:
            for i, row in enumerate(listed):
                own = self.problem(row)
                network = own.own_network if knows_all else own.known_network
                chosen, _ = decided(numbers, i, task, network)
                self._chosen[row] = chosen, own.under(chosen)
            played = [self._chosen[row][1].network.choices for row in listed]
            yield rest, {c.key: np.array([each[c.key] for each in played]) for c in task.choices}
        finally:
            for row in listed:
                self._chosen.pop(row, None)

    def score(self, rows: Array, actions: Array, task: Task | None = None) -> Outcome:
        """What actions (len(rows), action size) would give, without moving the episodes on.

        They may be those of a `task` that differs in its interface or in what its policy knows.
        """
        if not self.task.choices:
            meter.count_rewards(len(rows))
            return self._outcome(rows, actions, {}, task=task)
        # A row is under one action's choices at a time.
        if len(set(rows.tolist())) < len(rows):
            each = [self.score(rows[[i]], actions[[i]], task) for i in range(len(rows))]
            info = {key: np.concatenate([one.info[key] for one in each]) for key in each[0].info}
            return Outcome(np.concatenate([one.rewards for one in each]), info)
        meter.count_rewards(len(rows))
        with self.choosing(rows, actions, task or self.task) as (rest, chosen):
            return self._outcome(rows, rest, chosen)

    def rewards(self, rows: Array, actions: Array) -> Array:
        """What each of A actions for each of R `rows`, (R, A, action size), would pay: (R, A)."""
        count = actions.shape[1]
        if count == 1:
            return self.score(rows, actions[:, 0]).rewards[:, None]
        if self.task.choices:
            return np.stack([self.score(rows, actions[:, a]).rewards for a in range(count)], 1)
        flat = actions.reshape(len(rows) * count, -1)
        return self.score(rows.repeat(count), flat).rewards.reshape(len(rows), count)

    def translated(self, row: int, action: Array, task: Task) -> Array:
        """An action of a `task` with another interface or knowledge, as one of this task's."""
        rows, known = np.array([row]), self.known_network(row)
        with self.choosing(rows, action[None], task) as (rest, chosen):
            values = {key: each[0] for key, each in chosen.items()}
            if task.has_standard_action:
                return widened(self.task, rest[0], known, **values)
            precoders, pilots = self.dynamics.decode(self, rows, rest, task)
        return encode(self.task, precoders[0], pilots, known, **values)

    def _outcome(
        self,
        rows: Array,
        actions: Array,
        chosen: dict[str, Array],
        task: Task | None = None,
    ) -> Outcome:
        wanted, pilots = self.dynamics.decode(self, rows, actions, task or self.task)
        precoders = self.dynamics.constrain(self, rows, wanted)
        if self._has_limit:
            precoders = self._limited(rows, precoders)
            pilots = None if pilots is None else self._limited(rows, pilots)
        efficiency = self.spectral_efficiency(rows, precoders, pilots)
        info = {
            "spectral_efficiency": efficiency,
            self.task.receiver.choice.key: precoders,
            **chosen,
        }
        if pilots is not None:
            info["pilot_precoders"] = pilots
        return self.dynamics.outcome(self, rows, info)

    def _limited(self, rows: Array, precoders: Array) -> Array:
        each = zip(rows.tolist(), precoders, strict=True)
        return np.array([self.problem(row).limited(own) for row, own in each])

    def example_info(self, row: int) -> dict[str, Array]:
        """An info, (1, ...) under each key, with the keys and shapes of a step's."""
        precoders, sent = self.networks.pilot_precoders[[row]], self.task.sent_choice
        info = {"spectral_efficiency": np.ones((1, self.task.num_ues))}
        info[sent.key] = np.resize(abs(precoders), (1, *self._sent_shape)).astype(sent.dtype)
        if self.task.joint_pilots:
            info["pilot_precoders"] = precoders
        rows, nothing = np.array([row]), np.zeros((1, self.task.action_size))
        with self.choosing(rows, nothing, self.task) as (_, chosen):
            return self.dynamics.outcome(self, rows, info | chosen).info

    def step(self, rows: Array, actions: Array, generators: Generators) -> tuple[Outcome, Array]:
        """Play one action in each row, and say which of those episodes have ended."""
        outcome = self.score(rows, actions)
        self.steps[rows] += 1
        ended = self.steps[rows] >= self.task.episode_length
        try:
            self.dynamics.advance(self, rows, actions, outcome, generators)
        except ValueError as error:
            if "read-only" not in str(error):
                raise
            raise ValueError(
                f"the dynamics {self.dynamics.name!r} writes to an array that is read-only: to "
                "change a network, assign a new one to episodes.networks[row]"
            ) from error
        for row in rows.tolist() if self._informants else ():
            if row in self._informants and self._informants[row].remembers:
                self._show(row)
        if self.task.receiver.sees_a_block and not ended.all():
            self.renew_receiver(
                rows[~ended], [generators[i] for i in np.flatnonzero(~ended).tolist()]
            )
        return outcome, ended
