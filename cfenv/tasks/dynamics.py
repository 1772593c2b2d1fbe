"""The interface of an episode's dynamics."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cfenv.formulas.actions import decode
from cfenv.support.arrays import Array
from cfenv.support.parts import Part
from cfenv.tasks.actions import precoders_of
from cfenv.tasks.entries import ObservationEntry
from cfenv.tasks.rendering import draw_step

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cfenv.tasks.state import EpisodeState
    from cfenv.tasks.task import Task

_DESCRIBING = "allocate", "task_type", "rewards_by_ue", "draw", "score_label", "score", "metrics"

Generators = Sequence[np.random.Generator]


class Outcome(NamedTuple):
    """What some episodes' actions gave. Each array has a leading axis over those episodes."""

    rewards: Array
    info: dict[str, Array]


class Dynamics(Part, ABC):
    """What an episode remembers from step to step, and what a step pays.

    Methods work on R `rows` of a batch of episodes; threads may work on other rows meanwhile.
    Only `outcome` is required. An episode ends after the task's `episode_length` steps.

    Attributes:
        task_type: a subclass of `Task` with the dynamics' own fields, if it has any.
        entries: what it adds to the observation. Their keys must be new.
        pays_the_objective: whether each step's reward is the task's objective, of the precoders as
            the action gives them. Only then does the reward in torch apply.
        is_still: whether, besides, every step of an episode is the same problem.
    """

    group = "dynamics"
    claims = {  # noqa: RUF012
        "pays_the_objective": (*_DESCRIBING, "reset", "advance", "entries"),
        "is_still": _DESCRIBING,
    }
    task_type: "type[Task] | None" = None
    entries: Sequence[ObservationEntry] = ()
    pays_the_objective: bool = False
    is_still: bool = False

    def allocate(self, task: "Task", size: int) -> Any:
        """Arrays for the state of `size` episodes. Other methods find them in `episodes.memory`."""
        return None

    def reset(self, episodes: "EpisodeState", rows: Array, generators: Generators) -> None:
        """Start episodes on their new networks, each with the random numbers of its generator."""

    def decode(
        self, episodes: "EpisodeState", rows: Array, actions: Array, task: Any
    ) -> tuple[Array, Array | None]:
        """The data and any pilot precoders, (R, K, N, N), for actions in the form of `task`."""
        power, own = episodes.networks.max_power[rows], task.precoder_choice
        if own is not None and own.has_usual_numbers:
            return decode(actions, power, task.ue_antennas)
        if own is not None and own.reads:
            return own.decode_all(task, episodes.networks.some(own.reads, rows), actions), None
        problems = map(episodes.problem, rows.tolist())
        data, pilots = zip(*map(partial(precoders_of, task=task), problems, actions), strict=True)
        return np.array(data), np.array(pilots) if task.joint_pilots else None

    def constrain(self, episodes: "EpisodeState", rows: Array, precoders: Array) -> Array:
        """The precoders that are really sent, (R, K, N, N), given those that the agent chose.

        Solvers know nothing of this. A limit that needs no memory belongs in `Precoders.limit`.
        """
        return precoders

    @abstractmethod
    def outcome(self, episodes: "EpisodeState", rows: Array, info: dict[str, Array]) -> Outcome:
        """The rewards, (R,), and the info of a step. This must change nothing.

        `info` holds the "spectral_efficiency", (R, K), and the "precoders" that were sent, and the
        decision's other fields if the action sets them. `episodes.objective` gives the objective.
        """

    def advance(
        self,
        episodes: "EpisodeState",
        rows: Array,
        actions: Array,
        outcome: Outcome,
        generators: Generators,
    ) -> None:
        """Move the state on, after a step with `actions`. `episodes.steps` already counts it.

        This is the place to replace a network: `episodes.networks[row] = network`.
        """

    def rewards_by_ue(self, episodes: "EpisodeState", row: int, info: dict[str, Array]) -> Array:
        """What each UE earned by itself in one episode's step, (K,), for multi-agent learning."""
        return episodes.networks.weights[row] * info["spectral_efficiency"]

    def draw(
        self, figure: "Figure", episodes: "EpisodeState", row: int, info: dict[str, Array]
    ) -> None:
        """Draw one episode into a matplotlib figure. `info` is the last step's, or empty."""
        draw_step(figure, episodes.problem(row), info)

    def score_label(self, task: "Task") -> tuple[str, str]:
        """The name and the unit of `score`."""
        objective = task.objective
        return objective.label or objective.name, objective.unit

    def score(self, task: "Task", rewards: Array, infos: dict[str, Array]) -> float:
        """What the benchmark makes of an episode's T rewards and infos: by default their mean."""
        return float(rewards.mean())

    def metrics(self, task: "Task", infos: dict[str, Array]) -> dict[str, float]:
        """An episode's further figures for the leaderboard, from its infos, (T, ...)."""
        return {}
