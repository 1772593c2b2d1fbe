"""Episodes that a policy need not repeat on another processor, as it amplifies rounding errors."""

from typing import Any

import numpy as np

from cfenv.benchmark.consistency import LARGEST_CHANGE
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.records import TaskResult
from cfenv.benchmark.rollouts import roll_out
from cfenv.benchmark.submissions import Submission
from cfenv.benchmark.suite import SuiteTask
from cfenv.envs.coercion import as_action
from cfenv.envs.methods import Player
from cfenv.support.arrays import Array

# Relative errors of float32's size must move some later action this far, in one of these tries.
_ROUNDING, _AMPLIFIED, _TRIES = 1e-7, 1e-3, 8


def sensitive_drops(
    suite_task: SuiteTask,
    submission: Submission,
    claimed: TaskResult,
    found: TaskResult,
    drops: list[int],
    tolerance: float,
) -> list[int]:
    """Those of the `drops` on which rounding can explain why `found` differs from `claimed`."""
    if suite_task.task.episode_length == 1:
        return []
    policies, sensitive = submission.players(suite_task.public_task), set()
    for stated, actual, player in zip(claimed.runs, found.runs, policies, strict=True):
        headings = stated.metrics.keys() & actual.metrics.keys()
        pairs = [(stated.metrics[key], actual.metrics[key]) for key in headings]
        pairs.append((stated.scores, actual.scores))
        same = np.all([np.isclose(np.take(a, drops), b, tolerance / 5) for a, b in pairs], 0)
        near = np.isclose(np.take(stated.scores, drops), actual.scores, LARGEST_CHANGE)
        suspects = np.compress(near & ~same, drops).tolist()
        sensitive |= {
            index for index in suspects if amplifies_rounding(suite_task.drop(index), player)
        }
    return sorted(sensitive)


def amplifies_rounding(drop: Drop, player: Player) -> bool:
    """Whether a policy repeats an episode exactly, but not after tiny errors in its actions."""
    task, rng = player.env.task, np.random.default_rng(0)

    def play(error: float) -> Array:
        def nudged(observation: Any) -> Array:
            action = as_action(player.policy(observation), task.action_size, task)
            return action * (1 + error * rng.standard_normal(action.shape))

        vars(nudged)["reset"] = getattr(player.policy, "reset", None)
        return roll_out(drop, nudged, task).actions

    exact = play(0)
    changes = (abs(play(_ROUNDING) - exact).max() for _ in range(_TRIES))
    return np.array_equal(play(0), exact) and any(each > _AMPLIFIED for each in changes)
