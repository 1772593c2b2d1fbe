"""A quick way to the SE under choices that only overwrite an array of the networks."""

import copy

import numpy as np

from cfenv.episodes.actions import split
from cfenv.episodes.task import Task
from cfenv.kernels.jit import uses_kernels
from cfenv.radio.batch import NetworkBatch
from cfenv.radio.fields import FIELDS
from cfenv.radio.limits import working_memory
from cfenv.support.arrays import Array

# Larger networks gain little here, and `Problem` checks each decision's memory.
_MOST_BYTES = 100e6


class Overwriter:
    """Plays the choices on a twin of the networks, which is estimated once and only under them."""

    def __init__(self, task: Task, networks: NetworkBatch) -> None:
        self._task, self._own, self._played = task, networks, copy.copy(networks)
        self._choices, self._widths = task.choices, task.choice_widths
        for name in (choice.overwrites for choice in task.choices):
            if (own := getattr(networks, name)) is None:
                own = np.zeros((len(networks), *FIELDS[name].shape(task.shape)), FIELDS[name].dtype)
            setattr(self._played, name, own.copy())
        self.scorer = task.parts.receiver.batch_scorer(self._played, False)

    @classmethod
    def of(cls, task: Task, networks: NetworkBatch) -> "Overwriter | None":
        """One for the task, unless anything in a step needs its `Problem`."""
        objective, _, dynamics = task.parts
        own = task.precoder_choice
        is_plain = own is not None and own.has_usual_numbers and not task.limit
        is_plain &= task.episode_length == 1 and dynamics.is_still and uses_kernels(task.backend)
        is_plain &= task.knowledge_part.is_exact and not task.fronthaul_bits
        is_plain &= working_memory(*task.shape, task.num_ues) < _MOST_BYTES
        overwrites = [choice.overwrites for choice in task.choices]
        if not (is_plain and overwrites and all(overwrites)) or objective.sees_the_decision:
            return None
        return made if (made := cls(task, networks)).scorer else None

    def play(self, rows: Array, actions: Array) -> tuple[Array, dict[str, Array]]:
        """Put different `rows` under their `actions`' choices, as `Episodes.choosing` does."""
        task, chosen = self._task, {}
        rest, numbers = split(actions, task.num_ues, self._widths)
        for choice in self._choices:
            known = self._own.some([name := choice.overwrites], rows)
            values = choice.decode(task, known, choice.shaped(task, numbers[choice.key]))
            getattr(self._played, name)[rows] = choice.as_field(task, values)
            chosen[choice.key] = values
        return rest, chosen
