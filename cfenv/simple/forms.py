"""The forms of the simple environments that have one agent."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cfenv.channels.network import Network
from cfenv.envs.form import Arrays, Form, OrdinaryForm
from cfenv.receivers import Problem
from cfenv.receivers.problem import values_under
from cfenv.simple.pilots import SimplePilots, Turn
from cfenv.simple.traffic import Queue, SimpleTraffic
from cfenv.simple.uplink import Directions, SimpleUplink
from cfenv.solvers.reference import solved
from cfenv.support import meter
from cfenv.support.arrays import Array
from cfenv.support.validation import UnsupportedTask, finite_array, whole_number
from cfenv.tasks.actions import many_actions, widened
from cfenv.tasks.dynamics import Outcome
from cfenv.tasks.layout import observed_entries
from cfenv.tasks.rendering import draw_step
from cfenv.tasks.task import Config, Task, load_task

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Changes = dict[str, object]

# The share of the offered traffic that is paid as zero. The reference delivers about as much.
_PAR = 0.4


def refuse_fixed(changes: Changes, *fixed: str) -> None:
    """Refuse changes to the fields that a simple environment sets itself."""
    for name in changes.keys() & fixed:
        raise ValueError(
            f"{name} is {changes[name]!r}, but a simple environment has its own: drop it"
        )


def _central(task: Task) -> Task:
    if task.knowledge.is_local:
        raise UnsupportedTask(
            f"knowledge is {task.knowledge.name!r}, so each UE decides alone, but this "
            "environment has "
            'one agent for all: use gym.make_vec("CellFreeUeSimple-v0", ...)'
        )
    return task


class SimpleForm(Form):
    """An `ordinary` form's episodes behind small, flat spaces."""

    translator: SimpleUplink | SimpleTraffic | SimplePilots
    info_keys: tuple[str, ...]
    # What each episode showed last, with a leading axis B. Its next action refers to that.
    _views: Any

    def __init__(
        self, ordinary: OrdinaryForm, translator: SimpleUplink | SimpleTraffic | SimplePilots
    ) -> None:
        super().__init__(ordinary.episodes, ordinary.streams)
        self.ordinary, self.translator = ordinary, translator
        self.observation_space = translator.observation_space
        self.action_space = translator.action_space
        # The ordinary reward that each episode pays as zero.
        self._zeros = np.zeros(len(self.episodes.steps))

    def checked(self, name: str, actions: object, *batch: int) -> Array:
        return finite_array(name, actions, (*batch, *(self.action_space.shape or ())), float)

    def checked_many(self, actions: object, *batch: int) -> Array:
        return many_actions(actions, self.action_space.shape or (), *batch)

    def allocate(self, count: int) -> Arrays:
        return {"": np.empty((count, *self.translator.observation_space.shape), np.float32)}

    def observe(self, out: Arrays, rows: slice) -> None:
        views = self._read(self._ordinary_entries(rows), rows)
        for kept, new in zip(self._views, views, strict=True):
            kept[rows] = new
        out[""][:] = views.observation

    def present(self, entries: Arrays) -> Array:
        return entries[""]

    def blank_info(self, row: int, count: int) -> Arrays:
        return {key: np.zeros(count) for key in self.info_keys}

    def view(self, rows: Array | int) -> Any:
        """What one episode, or several, showed last."""
        return self._views._make(values[rows] for values in self._views)

    def rewards(self, rows: Array, actions: Array) -> Array:
        each = rows.repeat(actions.shape[1])
        ordinary = self._ordinary(each, actions.reshape(len(each), -1))
        paid = self.episodes.rewards(rows, ordinary.reshape(*actions.shape[:2], -1))
        return self._centred(each, paid.ravel()).reshape(paid.shape)

    def _ordinary(self, rows: Array, actions: Array) -> Array:
        return widened(self.episodes.task, self.view(rows).action(actions)).astype(float)

    def _centred(self, rows: Array, rewards: Array) -> Array:
        return (rewards - self._zeros[rows]) / self.episodes.task.num_ues

    def draw(self, figure: "Figure", row: int) -> None:
        self.ordinary.draw(figure, row)

    def _ordinary_entries(self, rows: slice) -> Arrays:
        entries = self.ordinary.allocate(len(self.episodes.steps[rows]))
        self.ordinary.observe(entries, rows)
        return entries

    def _read(self, entries: dict[str, Array], rows: slice) -> Directions | Queue:
        """For `observe`: the views of the compact observations of `rows`."""
        raise NotImplementedError


class UplinkForm(SimpleForm):
    """Each step is played on a new drop, and pays the gain over no precoding."""

    translator: SimpleUplink
    info_keys, truncates = ("absolute_reward", "reference_reward"), True

    def __init__(
        self, config: Config, size: int, is_drawn: bool, drops_per_episode: int, changes: Changes
    ) -> None:
        refuse_fixed(changes, "observation", "episode_length", "decisions")
        task = SimpleUplink(_central(load_task(config, **changes))).task
        task = task.replace(observation="compact", episode_length=1)
        super().__init__(OrdinaryForm(task, size, is_drawn), SimpleUplink(task))
        self._length = whole_number("drops_per_episode", drops_per_episode, 1)
        self._views = Directions(
            np.zeros((size, *self.translator.observation_space.shape), np.float32),
            np.zeros((size, task.num_ues), int),
            np.zeros((size, task.num_ues, task.ue_antennas, task.ue_antennas), np.complex64),
        )
        self._steps = np.zeros(size, int)
        # A step moves on to a new drop, so the picture needs the one that was played.
        self._played: dict[int, tuple[Problem, dict[str, Array]]] = {}

    def start(self, rows: Array, network: Network | None) -> None:
        super().start(rows, network)
        self._steps[rows] = 0
        for row in rows.tolist():
            self._played.pop(row, None)

    def play(self, rows: Array, actions: Array) -> tuple[Outcome, Array]:
        episodes = self.episodes
        rewards, info = episodes.score(rows, self._ordinary(rows, actions))
        for i, row in enumerate(rows.tolist() if self.ordinary.is_drawn else ()):
            self._played[row] = episodes.problem(row), {key: info[key][i] for key in info}
        episodes.reset(rows, self.streams.of(rows))
        self._steps[rows] += 1
        totals = {"absolute_reward": rewards, "reference_reward": self._zeros[rows]}
        return Outcome(self._centred(rows, rewards), totals), self._steps[rows] >= self._length

    def draw(self, figure: "Figure", row: int) -> None:
        draw_step(figure, *self._played.get(row) or (self.episodes.problem(row), {}))

    def _read(self, entries: dict[str, Array], rows: slice) -> Directions:
        episodes, listed = self.episodes, np.arange(len(self._steps))[rows]
        with meter.free_of_charge():  # It is part of the observation.
            plain = episodes.score(listed, np.zeros((len(listed), episodes.task.action_size)))
        self._zeros[rows], efficiency = plain.rewards, plain.info["spectral_efficiency"]
        if not episodes.task.knowledge.is_exact:
            known = map(episodes.known_problem, listed.tolist())
            efficiency = np.array([p.spectral_efficiency(p.network.no_precoding()) for p in known])
        return self.translator.view(entries, efficiency)


class TrafficForm(SimpleForm):
    """Each step is a slot, and pays its progress less a constant of the network."""

    translator: SimpleTraffic
    info_keys, truncates = ("goodput", "completed", "missed", "energy_used"), False

    def __init__(self, config: Config, size: int, changes: Changes) -> None:
        interface = {"observation": "compact", "action": "priorities", "shaping": True}
        refuse_fixed(changes, *interface, "decisions")
        task = _central(load_task(config, **{"dynamics": "traffic", "shaping": True, **changes}))
        try:
            task = task.replace(**interface)
        except ValueError as error:
            raise UnsupportedTask(f"the simple form's {error}") from None
        super().__init__(OrdinaryForm(task, size, False), SimpleTraffic(task))
        self._views = Queue(
            np.zeros((size, *self.translator.observation_space.shape), np.float32),
            np.zeros((size, task.num_ues), int),
        )

    def start(self, rows: Array, network: Network | None) -> None:
        super().start(rows, network)
        task, episodes = self.translator.task, self.episodes
        slots = np.mean(task.deadline_range)
        busy = slots / (slots + 1 / task.arrival_probability - 1)
        alone = (episodes.networks.weights[rows] * episodes.memory.solo_rate[rows]).sum(-1)
        self._zeros[rows] = _PAR * task.load * np.mean(task.size_range) * busy * alone

    def play(self, rows: Array, actions: Array) -> tuple[Outcome, Array]:
        (rewards, info), ended = self.episodes.step(
            rows, self._ordinary(rows, actions), self.streams.of(rows)
        )
        totals = {key: info[key].sum(-1, float) for key in self.info_keys}
        return Outcome(self._centred(rows, rewards), totals), ended

    def _read(self, entries: dict[str, Array], rows: slice) -> Queue:
        return self.translator.read(entries)


class PilotsForm(SimpleForm):
    """Each step gives one UE its pilot, and pays what that adds at the reference's precoders."""

    translator: SimplePilots
    info_keys, truncates = ("objective", "reference_reward"), False

    def __init__(self, config: Config, size: int, changes: Changes) -> None:
        refuse_fixed(changes, "observation", "episode_length")
        task = SimplePilots(load_task(config, **changes)).task
        task = task.replace(observation="compact", episode_length=1)
        super().__init__(OrdinaryForm(task, size, False), SimplePilots(task))
        self._turns: dict[int, Turn] = {}
        self._precoders: dict[int, Array] = {}
        self._steps, self._values = np.zeros(size, int), np.zeros(size)

    def start(self, rows: Array, network: Network | None) -> None:
        super().start(rows, network)
        task = self.episodes.task
        for row in rows.tolist():
            entries = self._ordinary_entries(slice(row, row + 1))
            seen = observed_entries({key: values[0] for key, values in entries.items()}, task)
            problem, self._turns[row] = self.episodes.problem(row), self.translator.start(seen)
            self._precoders[row] = solved(problem)
            self._values[row] = self._zeros[row] = problem.objective(self._precoders[row])
        self._steps[rows] = 0

    def observe(self, out: Arrays, rows: slice) -> None:
        listed = range(len(self._steps))[rows]
        out[""][:] = [
            self.translator.observation_at(self._turns[r], self._steps[r]) for r in listed
        ]

    def play(self, rows: Array, actions: Array) -> tuple[Outcome, Array]:
        rewards = self.rewards(rows, actions[:, None])[:, 0]
        for row, pilot in zip(rows.tolist(), actions, strict=True):
            self._turns[row].pilots[self._next_ue(row)] = pilot
        self._values[rows] += rewards * self._percent(rows)
        self._steps[rows] += 1
        totals = {"objective": self._values[rows], "reference_reward": self._zeros[rows]}
        return Outcome(rewards, totals), self._steps[rows] >= self.episodes.task.num_ues

    def rewards(self, rows: Array, actions: Array) -> Array:
        meter.count_rewards(actions.size)
        values = np.tile(self._values[rows, None], actions.shape[1])
        for row, pilots, found in zip(
            rows.tolist(), self.translator.checked(actions), values, strict=True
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
