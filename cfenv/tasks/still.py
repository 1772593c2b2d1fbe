"""The dynamics of CellFreeUplink-v0: a drop that stands still."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cfenv.support.arrays import Array
from cfenv.support.registry import register
from cfenv.tasks.dynamics import Dynamics, Generators, Outcome
from cfenv.tasks.entries import ObservationEntry

if TYPE_CHECKING:
    from cfenv.tasks.state import EpisodeState
    from cfenv.tasks.task import Task

SE_SCALE = 10.0
SE_BOUND = 1000.0


class LastStep(NamedTuple):
    """Each episode's last action, (B, action size), and the SE that it gave, (B, K)."""

    action: Array
    spectral_efficiency: Array


def _is_long(task: "Task") -> bool:
    return task.episode_length > 1


def _ue_size(task: "Task") -> int:
    return task.action_size - task.num_aps * sum(task.ap_widths.values())


@register
class Still(Dynamics):
    """Every step pays the objective on the same network. Longer episodes show the last step."""

    name, pays_the_objective, is_still = "still", True, True
    entries = (
        ObservationEntry(
            "last_action",
            lambda task: (_ue_size(task),),
            lambda view: view.episodes.memory.action[view.rows, : _ue_size(view.episodes.task)],
            present=lambda task: _is_long(task) and _ue_size(task) > 0,
        ),
        ObservationEntry(
            "last_ap_action",
            "M",
            lambda view: view.episodes.memory.action[view.rows, _ue_size(view.episodes.task) :],
            present=lambda task: _is_long(task) and bool(task.ap_widths),
            width=lambda task: sum(task.ap_widths.values()),
        ),
        ObservationEntry(
            "last_spectral_efficiency",
            "K",
            lambda view: np.minimum(
                view.episodes.memory.spectral_efficiency[view.rows] / SE_SCALE, SE_BOUND
            ),
            bounds=(0, SE_BOUND),
            present=_is_long,
        ),
    )

    def allocate(self, task: "Task", size: int) -> LastStep:
        return LastStep(np.zeros((size, task.action_size)), np.zeros((size, task.num_ues)))

    def reset(self, episodes: "EpisodeState", rows: Array, generators: Generators) -> None:
        if _is_long(episodes.task):
            for values in episodes.memory:
                values[rows] = 0

    def outcome(self, episodes: "EpisodeState", rows: Array, info: dict[str, Array]) -> Outcome:
        return Outcome(episodes.objective(rows, info), info)

    def advance(
        self,
        episodes: "EpisodeState",
        rows: Array,
        actions: Array,
        outcome: Outcome,
        generators: Generators,
    ) -> None:
        if _is_long(episodes.task):
            episodes.memory.action[rows] = actions.clip(-1, 1)
            episodes.memory.spectral_efficiency[rows] = outcome.info["spectral_efficiency"]
