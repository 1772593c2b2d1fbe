"""Held-out drops, and the scoring of actions on them."""

import copy
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from cfenv.io.folders import NetworkFolder, Portion
from cfenv.support.arrays import Array, Observation
from cfenv.support.validation import unknown
from cfenv.tasks.actions import checked_actions
from cfenv.tasks.observer import Observer
from cfenv.tasks.playing import Episodes
from cfenv.tasks.task import Task

# "validation", "test", "paper", "quick", "timing", or "private-SEED" for a user's own drops.
Split: TypeAlias = str

_KEYS = {"validation": 1, "test": 2, "paper": 3, "quick": 4, "timing": 5}
_FIRST_PRIVATE_KEY = 2**32
_ORDER_INDEX = 2**32  # No suite has this many drops.
_ROW = np.arange(1)


def drop_generator(split: Split, index: int) -> np.random.Generator:
    """The random numbers of one held-out drop.

    Every seed that a user gives starts PCG64: that is the training stream. Held-out drops use
    Philox, keyed by split and index, so no seed reaches them and they never overlap each other.
    """
    name, _, seed = split.partition("-")
    if name == "private" and seed.isdecimal():
        key = _FIRST_PRIVATE_KEY + int(seed)
    elif split in _KEYS:
        key = _KEYS[split]
    else:
        raise unknown("split", split, [*_KEYS, "private-0"])
    return np.random.Generator(np.random.Philox(key=[key, index]))


def portion_of(split: Split) -> Portion:
    """Which of a user's networks a split plays."""
    return "test" if split == "test" else "validation"


@lru_cache(maxsize=4)
def _order(split: Split, count: int) -> Array:
    """The order in which a split plays `count` networks of a user's."""
    if split == "test":
        return np.arange(count)
    return drop_generator(split, _ORDER_INDEX).permutation(count)


class Drop:
    """One held-out drop. Policies get its observations and never the object itself.

    A sampled receiver scores on `scoring_samples` blocks that no policy has seen, the same for
    all. The test drops of a task with its own networks are their test portion, in order. Other
    splits shuffle the validation portion, and play each once before any again. `folder` saves
    listing them again.
    """

    def __init__(
        self,
        task: Task,
        split: Split,
        index: int,
        scoring_samples: int,
        folder: NetworkFolder | None = None,
    ) -> None:
        self.task, self._generator, network = task, drop_generator(split, index), None
        if folder := folder or task.own_networks(portion_of(split)):
            network = folder[int(_order(split, len(folder))[index % len(folder)])]
        self._episodes = Episodes(
            task.with_standard_interface().model_copy(update={"samples": scoring_samples}), 1
        )
        self._episodes.reset(_ROW, [self._generator], network)

    @property
    def actions_shape(self) -> tuple[int, int]:
        """The steps of the episode, and the size of an action that sets the precoders."""
        return self.task.episode_length, self._episodes.task.action_size

    @property
    def place(self) -> str:
        """The drop's city, or nothing."""
        if self.task.networks is not None:
            return ""
        model = self.task.fading
        return model.place(self.task, self._episodes.networks.positions[0])

    def start(self) -> tuple[Episodes, np.random.Generator]:
        """A new copy of the episode at its start, and the generator of its later random events."""
        return self._episodes.fork(), copy.deepcopy(self._generator)

    def observation(self, kind: str = "full") -> Observation:
        """A new copy of the observation."""
        return Observer(self.task.model_copy(update={"observation": kind})).one(self._episodes)

    def score(self, action: object) -> tuple[float, Array]:
        """The reward of an action in the first step, and each UE's SE, (K,)."""
        checked = checked_actions("action", action, self._episodes.task)
        outcome = self._episodes.score(_ROW, checked[None])
        return float(outcome.rewards[0]), outcome.info["spectral_efficiency"][0]
