"""The best values that a long search has found on the first test drops of the published tasks."""

import json
from functools import cache
from importlib import resources
from pathlib import Path

import numpy as np

from cfenv.benchmark.records import TaskResult
from cfenv.benchmark.rollouts import replay
from cfenv.benchmark.suite import SuiteTask, same_fingerprint
from cfenv.support.files import check_version
from cfenv.support.validation import Count, Real, Settings

FORMAT_VERSION = 1
# A start has reached the best value if it is within this share of it.
REACHED = 1e-4
# A task is solved in practice if the search is less than this many points above its leader.
SOLVED = 0.1


class BestKnown(Settings):
    """One task's search."""

    values: tuple[Real, ...]
    no_precoding: tuple[Real, ...]  # These say which drops they are.
    starts: Count
    reached: tuple[int, ...]  # how many of the starts reached each value
    is_optimum: bool = False

    def room_above(self, leader: TaskResult) -> float | None:
        """How far the search is above a result, in points, or None if that is of other drops."""
        count = len(self.values)
        if not same_fingerprint(leader.no_precoding[:count], self.no_precoding):
            return None
        scores = np.mean([run.scores[:count] for run in leader.runs], 0)
        return float(
            100 * (np.maximum(self.values, scores) - scores).sum() / sum(leader.reference[:count])
        )


def path_of(task: str) -> Path:
    """Where a task's search is stored."""
    return Path(str(resources.files("cfenv_leaderboard")), "best-known", f"{task}.json")


@cache
def best_known(task: str) -> BestKnown | None:
    """The stored search of the task with this name, if there is one."""
    if task not in (path.stem for path in path_of("").parent.glob("*.json")):
        return None
    fields = json.loads(path_of(task).read_bytes())
    check_version(path_of(task), fields.pop("format_version"), FORMAT_VERSION)
    return BestKnown(**fields)


def stored_best(name: str, suite_task: SuiteTask) -> BestKnown | None:
    """`best_known`, if it is of the same drops as `suite_task`."""
    if (found := best_known(name)) is None:
        return None
    return (
        found
        if same_fingerprint([replay(suite_task.drop(0)).score], found.no_precoding[:1])
        else None
    )
