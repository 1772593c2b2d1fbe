"""The simple form of choosing pilots: each step shows one UE, and the agent gives it a pilot."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from cfenv.channels.clusters import overlaps
from cfenv.envs.policies import on_the_host, require_precoders
from cfenv.envs.solvers import require_one_problem
from cfenv.solvers.reference import solved
from cfenv.support.arrays import Array, Observation
from cfenv.support.validation import UnsupportedTask, finite_array
from cfenv.tasks.actions import encode
from cfenv.tasks.layout import observed_entries, observed_problem
from cfenv.tasks.radio_entries import from_decibels
from cfenv.tasks.task import Task

_TERMS, _BOUND = 4, 5.0


class Turn(NamedTuple):
    """Where an episode stands."""

    overlaps: Array  # (K, K)
    order: Array  # the UEs in the order of their turns, (K,)
    pilots: Array  # (K,)


class SimplePilots:
    """The simple spaces of a task that chooses pilots, and the way to them."""

    observation, action = "full", None

    def __init__(self, task: Task) -> None:
        if not any(choice.key == "pilots" and choice.is_built_in for choice in task.choices):
            raise UnsupportedTask(
                f"{task.stated('decisions')}, but this form chooses pilots: "
                "add 'pilots', or use a task of pilots-v1"
            )
        require_one_problem(task)
        if task.precoder_choice is not None:
            require_precoders(task)
        self.task = task
        self.observation_space, self.action_space = self.spaces_for(task.pilot_count)

    @staticmethod
    def spaces_for(count: int) -> tuple[spaces.Box, spaces.Space[Any]]:
        """The spaces of the observation and of the action, for `count` pilots."""
        return spaces.Box(-_BOUND, _BOUND, (_TERMS * count + 1,), np.float32), spaces.Discrete(
            count
        )

    def start(self, entries: dict[str, Array]) -> Turn:
        """The first turn, from one ordinary observation's entries. The most crowded UE begins."""
        shared = overlaps(from_decibels(entries["gain"].astype(float)))
        order = np.argsort(-(shared * entries["pilots"]).sum(1), kind="stable")
        return Turn(shared, order, entries["pilot_index"].argmax(1))

    def observation_at(self, turn: Turn, step: int) -> Array:
        """The observation of the UE that is next after `step` steps."""
        count, done = self.task.pilot_count, step % len(turn.order)
        ue, later = turn.order[done], np.concatenate([turn.order[done + 1 :], turn.order[:done]])
        members = turn.pilots[later] == np.arange(count)[:, None]
        costs = members * turn.overlaps[ue, later]
        # Those that have had their turn stay, while the others may yet move away.
        staying = costs[:, len(later) - done :].sum(1)
        sizes = members.sum(1) - len(later) / count
        terms = np.log(costs.sum(1) + 0.01) / 2 + 1, np.log(staying + 0.01) / 2 + 1, sizes / 2
        own = np.arange(count) == turn.pilots[ue]
        seen = np.append(np.transpose([*terms, own]), step / len(turn.order))
        return seen.clip(-_BOUND, _BOUND).astype(np.float32)

    def checked(self, actions: Array) -> Array:
        """`actions` as whole numbers, or a ValueError if any is not a pilot."""
        count = self.task.pilot_count
        if (wrong := actions != actions.clip(0, count - 1).round()).any():
            raise ValueError(
                f"an action is {actions[wrong][0]:g}: give a pilot from 0 to {count - 1}"
            )
        return actions.astype(int)

    def play(self, predict: Callable[[Array], Any], observation: Observation) -> Array:
        """The ordinary action after an episode of `predict`. The solver sets any precoders."""
        task = self.task
        turn = self.start(observed_entries(observation, task))
        for step, ue in enumerate(turn.order):
            answer = on_the_host(predict(self.observation_at(turn, step)))
            (turn.pilots[ue],) = self.checked(finite_array("action", np.ravel(answer), (1,), float))
        if task.precoder_choice is None:
            return encode(task, pilots=turn.pilots)
        problem = observed_problem(observation, task).with_choices(pilots=turn.pilots)
        return encode(task, solved(problem), network=problem.known_network, pilots=turn.pilots)

    def is_unscaled(self, observations: Array) -> bool:
        """Whether observations are as we give them: one pilot is marked as the UE's. NaN passes."""
        own = observations.reshape(-1, observations.shape[-1])[:, _TERMS - 1 :: _TERMS]
        return not ((abs(own.sum(1) - 1) > 1e-4) | (own.min(1) < 0)).any()
