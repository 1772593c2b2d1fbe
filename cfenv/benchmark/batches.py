"""The time of a decision within a batch, for policies that offer `batch`."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cfenv.batching import stack
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.rollouts import Rollout
from cfenv.envs.slips import as_action
from cfenv.envs.task import Task

# A quick batch is repeated, up to this often and for about this long.
_REPEATS, _SECONDS = 9, 0.05
# A batch may earn this share less than the single decisions, as a policy may be random.
_TOLERANCE = 0.02


def batch_seconds(
    policy: Any, task: Task, drop_of: Callable[[int], Drop], singles: Sequence[Rollout]
) -> float:
    """The median time for each decision, when `policy.batch` gets the first drops at once.

    `task` is a one-step task with the policy's kind of observation, and `singles` say how the
    policy played those drops one by one.
    """
    each = [drop_of(index).observation(task.observation) for index in range(len(singles))]
    durations: list[float] = []
    while len(durations) < _REPEATS and sum(durations) < _SECONDS:
        observations, start = stack(each), time.perf_counter()
        answers = policy.batch(observations)
        durations.append(time.perf_counter() - start)
    if len(answers) != len(singles):
        raise ValueError(f"it gave {len(answers)} actions for {len(singles)} observations")
    scores, earned = [single.score for single in singles], []
    for index, single in enumerate(singles):
        action = as_action(answers[index], task.action_size)
        is_same = np.allclose(action, single.actions[0], atol=1e-4)
        earned.append(single.score if is_same else drop_of(index).score(action)[0])
    if np.mean(earned) < np.mean(scores) - _TOLERANCE * np.mean(np.abs(scores)):
        raise ValueError(f"it scored {np.mean(earned):.4g}, and single calls {np.mean(scores):.4g}")
    return float(np.median(durations)) / len(singles)
