"""The time of a decision within a batch, for policies that offer `batch`."""

import time
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from cfenv.benchmark.drops import Drop
from cfenv.benchmark.rollouts import Rollout, roll_out
from cfenv.envs.batching import stack
from cfenv.envs.methods import Player
from cfenv.envs.policies import as_action, on_the_host
from cfenv.support.arrays import Array
from cfenv.tasks.task import Task

LARGEST_BATCH = 16
# A slow policy has no overhead to save, so it gets only the drops that take about this long.
_ROUND_SECONDS = 0.05
_FEWEST_ROUNDS, _MOST_ROUNDS, _ALL_SECONDS = 3, 7, 0.3
# Batched arithmetic rounds differently. Two actions this close, or scores, are the same.
_SAME_ACTION, _SAME_SCORE = 1e-4, 1e-3


def batch_size(seconds: float) -> int:
    """How many drops a batch holds, for a policy whose decisions take `seconds`."""
    return int(np.clip(_ROUND_SECONDS / max(seconds, 1e-9), 2, LARGEST_BATCH))


def batch_seconds(
    policy: object, task: Task, drop_of: Callable[[int], Drop], singles: Sequence[Rollout]
) -> float:
    """The time for each decision in one batch of the first drops, which must match `singles`.

    `task` is a one-step task with the policy's kind of observation, and `singles` say how the
    policy played those drops one by one.
    """
    drops = list(map(drop_of, range(len(singles))))
    actions, seconds = _timed_batch(policy, task, drops)
    _check(policy, task, drops, actions, singles)
    return seconds


class BatchTimer:
    """Times batches of drops that no policy has seen, in turn with the reference on the same ones.

    Args:
        unseen: gives those drops, by their number.
        reference: the policy whose single decisions are the unit of time.
        reference_seconds: about how long one of those takes.
    """

    def __init__(
        self, unseen: Callable[[int], Drop], reference: Player, reference_seconds: float
    ) -> None:
        self._unseen, self._reference = cache(unseen), reference
        self._count = batch_size(reference_seconds)
        self._kept: dict[int, list[float]] = {}

    def ratio(self, policy: Any, task: Task, size: int) -> float:
        """The median ratio over some batches of `size`. The policy must have been warmed up."""
        ratios, start = list[float](), time.perf_counter()
        while len(ratios) < _FEWEST_ROUNDS or (
            len(ratios) < _MOST_ROUNDS and time.perf_counter() - start < _ALL_SECONDS
        ):
            first = len(ratios) * LARGEST_BATCH
            drops = [self._unseen(first + index) for index in range(size)]
            actions, seconds = _timed_batch(policy, task, drops)
            ratios.append(seconds / float(np.mean(self._reference_times(first)[:size])))
        _check(policy, task, drops, actions, [roll_out(drop, policy, task) for drop in drops])
        return float(np.median(ratios))

    def _reference_times(self, first: int) -> list[float]:
        policy, env = self._reference
        times = self._kept.get(first) or _times(
            policy, env.task, [self._unseen(first + index) for index in range(self._count)]
        )
        if sum(times) > 2 * _ROUND_SECONDS:
            self._kept[first] = times  # It is too slow to run again for each policy.
        return times


def _times(policy: Any, task: Task, drops: list[Drop]) -> list[float]:
    """Single decisions in a row, so that they find the processor's caches as a batch's do."""
    observations, clock = [drop.observation(task.observation) for drop in drops], []
    for observation in observations:
        clock.append(time.perf_counter())
        on_the_host(policy(observation))
    return np.diff([*clock, time.perf_counter()]).tolist()


def _timed_batch(policy: Any, task: Task, drops: list[Drop]) -> tuple[Array, float]:
    """The actions, (B, action size), and the seconds for each."""
    observations = stack([drop.observation(task.observation) for drop in drops])
    start = time.perf_counter()
    answers = on_the_host(policy.batch(observations))
    seconds = time.perf_counter() - start
    if len(answers) != len(drops):
        raise ValueError(f"it gave {len(answers)} actions for {len(drops)} observations")
    return np.array([as_action(each, task.action_size, task) for each in answers]), seconds / len(
        drops
    )


def _check(
    policy: Any, task: Task, drops: list[Drop], actions: Array, singles: Sequence[Rollout]
) -> None:
    """Refuse a batch that is further from the single calls than those are from each other."""
    apart = noise = 0.0
    earned = [single.score for single in singles]
    for index, (drop, action, single) in enumerate(zip(drops, actions, singles, strict=True)):
        if not task.has_standard_action:
            action = drop.start()[0].translated(0, action, task)
        if not np.allclose(action, single.actions[0], 0, _SAME_ACTION):
            earned[index] = drop.score(action)[0]
        if not np.isclose(earned[index], single.score, _SAME_SCORE, 0):
            apart += np.square(action - single.actions[0]).sum()
            noise += np.square(roll_out(drop, policy, task).actions[0] - single.actions[0]).sum()
    if apart > 4 * noise:
        alone = np.mean([single.score for single in singles])
        raise ValueError(
            f"with other actions it scored {np.mean(earned):.4g}, and single calls {alone:.4g}"
        )
