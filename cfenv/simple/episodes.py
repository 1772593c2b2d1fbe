"""The rules of the simple environments, which their single and vector forms share."""

import os
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from cfenv.episodes.actions import widened
from cfenv.episodes.dynamics import Generators, Outcome
from cfenv.episodes.playing import Episodes
from cfenv.episodes.rendering import draw_step
from cfenv.episodes.task import Task, load_task
from cfenv.observations.layout import observed_entries
from cfenv.observations.observer import Observer
from cfenv.receivers import Problem
from cfenv.receivers.trials import values_under
from cfenv.simple.pilots import SimplePilots, Turn
from cfenv.simple.traffic import Queue, SimpleTraffic
from cfenv.simple.uplink import Directions, SimpleUplink
from cfenv.support.arrays import Array
from cfenv.support.validation import UnsupportedTask, whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Config = str | os.PathLike[str] | Task

# The share of the offered traffic that is paid as zero. The reference delivers about as much.
_PAR = 0.4


def refuse_fixed(changes: dict[str, Any], *fixed: str) -> None:
    """Refuse changes to the fields that a simple environment sets itself."""
    for name in changes.keys() & fixed:
        raise ValueError(
            f"{name} is {changes[name]!r}, but a simple environment has its own: drop it"
        )


def _central(task: Task) -> Task:
    if task.knowledge_part.is_local:
        raise UnsupportedTask(
            f"knowledge is {task.knowledge!r}, so each UE decides alone, but this environment has "
            'one agent for all: use gym.make_vec("CellFreeUeSimple-v0", ...)'
        )
    return task


def uplink_task(config: Config, changes: dict[str, Any]) -> Task:
    """The ordinary task underneath the simple uplink."""
    refuse_fixed(changes, "observation", "episode_length", "decisions")
    task = SimpleUplink(_central(load_task(config, **changes))).task
    return task.replace(observation="compact", episode_length=1)


def traffic_task(config: Config, changes: dict[str, Any]) -> Task:
    """The ordinary task underneath the simple traffic."""
    interface = {"observation": "compact", "action": "priorities", "shaping": True}
    refuse_fixed(changes, *interface, "decisions")
    task = _central(load_task(config, **{"dynamics": "traffic", "shaping": True, **changes}))
    try:
        return task.replace(**interface)
    except ValueError as error:
        raise UnsupportedTask(f"the simple form's {error}") from None


def pilots_task(config: Config, changes: dict[str, Any]) -> Task:
    """The ordinary task underneath the simple choice of pilots."""
    refuse_fixed(changes, "observation", "episode_length")
    task = SimplePilots(load_task(config, **changes)).task
    return task.replace(observation="compact", episode_length=1)


class SimpleEpisodes(ABC):
    """B ordinary `episodes` behind simple spaces. Threads may work on disjoint rows."""

    form: SimpleUplink | SimpleTraffic | SimplePilots
    info_keys: tuple[str, ...]
    truncates: bool
    # What each episode showed last, with a leading axis B. Its next action refers to that.
    _views: Any

    def __init__(self, episodes: Episodes) -> None:
        self.episodes, self._observer = episodes, Observer(episodes.task)
        # The ordinary reward that each episode pays as zero.
        self._zeros = np.zeros(len(episodes.steps))

    def observe(self, rows: slice) -> Array:
        """The observations, (R, size). Call it after each `begin` and `step`."""
        entries = self._observer.allocate(len(self.episodes.steps[rows]))
        self._observer.write(entries, self.episodes, rows)
        views = self._read(entries, rows)
        for kept, new in zip(self._views, views, strict=True):
            kept[rows] = new
        return views.observation

    def view(self, rows: Array | int) -> Any:
        """What one episode, or several, showed last."""
        return self._views._make(values[rows] for values in self._views)

    def rewards(self, rows: Array, actions: Array) -> Array:
        """What `step` would pay for each of A simple actions in R `rows`, (R, A, size): (R, A)."""
        each = rows.repeat(actions.shape[1])
        ordinary = self._ordinary(each, actions.reshape(len(each), -1))
        paid = self.episodes.rewards(rows, ordinary.reshape(*actions.shape[:2], -1))
        return self._centred(each, paid.ravel()).reshape(paid.shape)

    def _ordinary(self, rows: Array, actions: Array) -> Array:
        return widened(self.episodes.task, self.view(rows).action(actions)).astype(float)

    def _centred(self, rows: Array, rewards: Array) -> Array:
        return (rewards - self._zeros[rows]) / self.episodes.task.num_ues

    def draw(self, figure: "Figure", row: int) -> None:
        """Draw one episode into a matplotlib figure."""
        self.episodes.dynamics.draw(figure, self.episodes, row, {})

    @abstractmethod
    def begin(self, rows: Array) -> None:
        """Take note that the ordinary episodes in `rows` have been reset."""

    @abstractmethod
    def step(self, rows: Array, actions: Array, generators: Generators) -> tuple[Outcome, Array]:
        """Play simple actions, (R, size), and say which of those episodes have ended."""

    def _read(self, entries: dict[str, Array], rows: slice) -> Directions | Queue:
        """For `observe`: the views of the compact observations of `rows`."""
        raise NotImplementedError


class UplinkEpisodes(SimpleEpisodes):
    """Each step is played on a new drop, and pays the gain over no precoding."""

    form: SimpleUplink
    info_keys, truncates = ("absolute_reward", "reference_reward"), True

    def __init__(self, episodes: Episodes, drops_per_episode: int, is_drawn: bool) -> None:
        super().__init__(episodes)
        task, size = episodes.task, len(episodes.steps)
        self.form = SimpleUplink(task)
        self._length = whole_number("drops_per_episode", drops_per_episode, 1)
        self._views = Directions(
            np.zeros((size, *self.form.observation_space.shape), np.float32),
            np.zeros((size, task.num_ues), int),
            np.zeros((size, task.num_ues, task.ue_antennas, task.ue_antennas), np.complex64),
        )
        self._steps = np.zeros(size, int)
        # A step moves on to a new drop, so the picture needs the one that was played.
        self._is_drawn = is_drawn
        self._played: dict[int, tuple[Problem, dict[str, Array]]] = {}

    def begin(self, rows: Array) -> None:
        self._steps[rows] = 0
        for row in rows.tolist():
            self._played.pop(row, None)

    def step(self, rows: Array, actions: Array, generators: Generators) -> tuple[Outcome, Array]:
        episodes = self.episodes
        rewards, info = episodes.score(rows, self._ordinary(rows, actions))
        for i, row in enumerate(rows.tolist() if self._is_drawn else ()):
            self._played[row] = episodes.problem(row), {key: info[key][i] for key in info}
        episodes.reset(rows, generators)
        self._steps[rows] += 1
        totals = {"absolute_reward": rewards, "reference_reward": self._zeros[rows]}
        return Outcome(self._centred(rows, rewards), totals), self._steps[rows] >= self._length

    def draw(self, figure: "Figure", row: int) -> None:
        draw_step(figure, *self._played.get(row) or (self.episodes.problem(row), {}))

    def _read(self, entries: dict[str, Array], rows: slice) -> Directions:
        episodes, listed = self.episodes, np.arange(len(self._steps))[rows]
        plain = episodes.score(listed, np.zeros((len(listed), episodes.task.action_size)))
        self._zeros[rows], efficiency = plain.rewards, plain.info["spectral_efficiency"]
        if not episodes.task.knowledge_part.is_exact:
            known = map(episodes.known_problem, listed.tolist())
            efficiency = np.array([p.spectral_efficiency(p.network.no_precoding()) for p in known])
        return self.form.view(entries, efficiency)


class TrafficEpisodes(SimpleEpisodes):
    """Each step is a slot, and pays its progress less a constant of the network."""

    form: SimpleTraffic
    info_keys, truncates = ("goodput", "completed", "missed", "energy_used"), False

    def __init__(self, episodes: Episodes) -> None:
        super().__init__(episodes)
        self.form, size = SimpleTraffic(episodes.task), len(episodes.steps)
        self._views = Queue(
            np.zeros((size, *self.form.observation_space.shape), np.float32),
            np.zeros((size, episodes.task.num_ues), int),
        )

    def begin(self, rows: Array) -> None:
        task, episodes = self.form.task, self.episodes
        slots = np.mean(task.deadline_range)
        busy = slots / (slots + 1 / task.arrival_probability - 1)
        alone = (episodes.networks.weights[rows] * episodes.memory.solo_rate[rows]).sum(-1)
        self._zeros[rows] = _PAR * task.load * np.mean(task.size_range) * busy * alone

    def step(self, rows: Array, actions: Array, generators: Generators) -> tuple[Outcome, Array]:
        (rewards, info), ended = self.episodes.step(rows, self._ordinary(rows, actions), generators)
        totals = {key: info[key].sum(-1, float) for key in self.info_keys}
        return Outcome(self._centred(rows, rewards), totals), ended

    def _read(self, entries: dict[str, Array], rows: slice) -> Queue:
        return self.form.read(entries)


class PilotEpisodes(SimpleEpisodes):
    """Each step gives one UE its pilot, and pays what that adds at the reference's precoders."""

    form: SimplePilots
    info_keys, truncates = ("objective", "reference_reward"), False

    def __init__(self, episodes: Episodes) -> None:
        super().__init__(episodes)
        self.form, size = SimplePilots(episodes.task), len(episodes.steps)
        self._turns: dict[int, Turn] = {}
        self._precoders: dict[int, Array] = {}
        self._steps, self._values = np.zeros(size, int), np.zeros(size)

    def begin(self, rows: Array) -> None:
        task = self.episodes.task
        for row in rows.tolist():
            seen = observed_entries(self._observer.one(self.episodes, row), task)
            problem, self._turns[row] = self.episodes.problem(row), self.form.start(seen)
            self._precoders[row] = task.solved(problem)
            self._values[row] = self._zeros[row] = problem.objective(self._precoders[row])
        self._steps[rows] = 0

    def observe(self, rows: slice) -> Array:
        listed = range(len(self._steps))[rows]
        return np.array([self.form.observation_at(self._turns[r], self._steps[r]) for r in listed])

    def step(self, rows: Array, actions: Array, generators: Generators) -> tuple[Outcome, Array]:
        rewards = self.rewards(rows, actions[:, None])[:, 0]
        for row, pilot in zip(rows.tolist(), actions, strict=True):
            self._turns[row].pilots[self._next_ue(row)] = pilot
        self._values[rows] += rewards * self._percent(rows)
        self._steps[rows] += 1
        totals = {"objective": self._values[rows], "reference_reward": self._zeros[rows]}
        return Outcome(rewards, totals), self._steps[rows] >= self.episodes.task.num_ues

    def rewards(self, rows: Array, actions: Array) -> Array:
        values = np.tile(self._values[rows, None], actions.shape[1])
        for row, pilots, found in zip(
            rows.tolist(), self.form.checked(actions), values, strict=True
        ):
            own, ue = self._turns[row].pilots, self._next_ue(row)
            if (moves := pilots != own[ue]).any():
                tried = np.where(np.arange(len(own)) == ue, pilots[moves, None], own)
                found[moves] = values_under(self.episodes.problem(row), self._precoders[row], tried)
        return (values - self._values[rows, None]) / self._percent(rows)[:, None]

    def draw(self, figure: "Figure", row: int) -> None:
        problem = self.episodes.problem(row).with_choices(pilots=self._turns[row].pilots)
        sent, task = self._precoders[row], self.episodes.task
        defaults = {c.key: c.default(task, problem.known_network) for c in task.choices}
        draw_step(
            figure,
            problem,
            {"precoders": sent, "spectral_efficiency": problem.spectral_efficiency(sent)}
            | defaults,
        )

    def _next_ue(self, row: int) -> int:
        return self._turns[row].order[self._steps[row] % self.episodes.task.num_ues]

    def _percent(self, rows: Array) -> Array:
        return np.where(self._zeros[rows] == 0, 1, abs(self._zeros[rows])) / 100
