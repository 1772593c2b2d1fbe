"""Forms: how an agent meets a batch of episodes. Each environment, single or vector, has one."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding

from cfenv.channels.network import Network
from cfenv.receivers.sampling import KEPT_BYTES
from cfenv.support import meter
from cfenv.support.arrays import Array, Observation, Space
from cfenv.support.validation import check_memory
from cfenv.tasks.actions import action_space, checked_actions, many_actions
from cfenv.tasks.dynamics import Outcome
from cfenv.tasks.layout import observation_space
from cfenv.tasks.observer import Observer
from cfenv.tasks.playing import Episodes
from cfenv.tasks.task import Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Arrays = dict[str, Array]


class Streams:
    """Each episode's random generator with its seed, and whether the episode has been started."""

    def __init__(self, size: int) -> None:
        made = [seeding.np_random(meter.own_seed(None)) for _ in range(size)]
        self.generators = [generator for generator, _ in made]
        self.seeds = [seed for _, seed in made]
        self.started = np.zeros(size, bool)

    def of(self, rows: Array) -> list[np.random.Generator]:
        """The generators of some episodes."""
        return [self.generators[row] for row in rows.tolist()]


class Form(ABC):
    """The spaces, observations, rewards and infos that an agent gets of some `episodes`.

    Methods work on R `rows`, and threads may work on disjoint rows.

    Attributes:
        observation_space, action_space: those of one episode.
        truncates: whether an episode ends by `truncated`, and not by `terminated`.
        name: what a learner's result calls it.
    """

    observation_space: Space
    action_space: Space
    truncates, name = False, "simple"

    def __init__(self, episodes: Episodes, streams: Streams) -> None:
        self.episodes, self.streams = episodes, streams

    def start(self, rows: Array, network: Network | None) -> None:
        """Start episodes on `network`, or on new drops."""
        meter.note_form(self.name)
        self.episodes.reset(rows, self.streams.of(rows), network)
        self.streams.started[rows] = True

    @abstractmethod
    def checked(self, name: str, actions: object, *batch: int) -> Array:
        """Finite actions, (*batch, ...), or a ValueError."""

    @abstractmethod
    def checked_many(self, actions: object, *batch: int) -> Array:
        """Finite actions, (*batch, A, ...), for any A, or a ValueError."""

    @abstractmethod
    def play(self, rows: Array, actions: Array) -> tuple[Outcome, Array]:
        """Play one action in each row, and say which of those episodes have ended."""

    @abstractmethod
    def rewards(self, rows: Array, actions: Array) -> Array:
        """What `play` would pay for each of A actions in each row, (R, A, ...): (R, A)."""

    @abstractmethod
    def allocate(self, count: int) -> Arrays:
        """Room for `count` observations."""

    @abstractmethod
    def observe(self, out: Arrays, rows: slice) -> None:
        """Fill room for R observations. Call it after each `start` and `play`."""

    @abstractmethod
    def present(self, entries: Arrays) -> Observation:
        """What was written for one episode or for many, as the agent gets it."""

    @abstractmethod
    def blank_info(self, row: int, count: int) -> Arrays:
        """Zeros in the shape of `count` episodes' infos. Episode `row` must have been started."""

    @abstractmethod
    def draw(self, figure: "Figure", row: int) -> None:
        """Draw one episode into a matplotlib figure."""


class OrdinaryForm(Form):
    """The task's own observations, actions and rewards.

    Args:
        is_drawn: whether to keep each step's info for `draw`.
        real_info: whether complex values in the infos become pairs of real numbers.
    """

    action_space: gym.spaces.Box

    def __init__(self, task: Task, size: int, is_drawn: bool, real_info: bool = False) -> None:
        if not isinstance(real_info, bool | np.bool_):
            raise ValueError(f"real_info is {real_info!r}: give True or False")
        if size > 1:
            check_memory(f"num_envs={size}", size * episode_bytes(task), "use fewer")
        super().__init__(Episodes(task, size), Streams(size))
        self.name = task.observation
        self.task, self.is_drawn, self._real_info = task, is_drawn, real_info
        self.observation_space, self.action_space = observation_space(task), action_space(task)
        self._observer = Observer(task)
        self._example_info: Arrays = {}
        self._last_infos: dict[int, Arrays] = {}

    def start(self, rows: Array, network: Network | None) -> None:
        super().start(rows, network)
        for row in rows.tolist() if self.is_drawn else ():
            self._last_infos.pop(row, None)

    def checked(self, name: str, actions: object, *batch: int) -> Array:
        return checked_actions(name, actions, self.task, *batch, size=self.action_space.shape[0])

    def checked_many(self, actions: object, *batch: int) -> Array:
        return many_actions(actions, self.task, *batch)

    def play(self, rows: Array, actions: Array) -> tuple[Outcome, Array]:
        (rewards, info), ended = self.episodes.step(rows, actions, self.streams.of(rows))
        for i, row in enumerate(rows.tolist() if self.is_drawn else ()):
            self._last_infos[row] = {key: values[i].copy() for key, values in info.items()}
        return Outcome(rewards, self._shown(info)), ended

    def rewards(self, rows: Array, actions: Array) -> Array:
        return self.episodes.rewards(rows, actions)

    def allocate(self, count: int) -> Arrays:
        return self._observer.allocate(count)

    def observe(self, out: Arrays, rows: slice) -> None:
        self._observer.write(out, self.episodes, rows)

    def present(self, entries: Arrays) -> Observation:
        return self._observer.present(entries)

    def blank_info(self, row: int, count: int) -> Arrays:
        self._example_info = self._example_info or self._shown(self.episodes.example_info(row))
        return {
            key: np.zeros((count, *values.shape[1:]), values.dtype)
            for key, values in self._example_info.items()
        }

    def draw(self, figure: "Figure", row: int) -> None:
        self.task.dynamics.draw(figure, self.episodes, row, self._last_infos.get(row, {}))

    def _shown(self, info: Arrays) -> Arrays:
        if not self._real_info:
            return info
        return {
            key: np.stack([values.real, values.imag], -1) if np.iscomplexobj(values) else values
            for key, values in info.items()
        }


def episode_bytes(task: Task) -> int:
    """What one episode holds: its network, observations and spaces, and a receiver if kept."""
    links, size = task.num_aps * task.num_ues, task.ap_antennas * task.ue_antennas
    held = 40 * links * size**2 + task.state_bytes
    receiver = task.receiver
    if receiver.is_sampled or receiver.sees_a_block or task.episode_length > 1:
        held += 110 * links * size**2
    if receiver.is_sampled:
        held += min(KEPT_BYTES, 16 * links * size * task.samples)
    return held
