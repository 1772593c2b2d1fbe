"""The best values that a long search has found on the first test drops of the published tasks."""

from functools import cache
from importlib import resources
from pathlib import Path

import numpy as np

from cfenv.benchmark.records import TaskResult
from cfenv.benchmark.results import MAX_BYTES
from cfenv.support.files import read_stored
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

    def room_above(self, leader: TaskResult) -> float:
        """How far the search is above a published result, in points."""
        count = len(self.values)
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
    return read_stored(BestKnown, path_of(task), FORMAT_VERSION, MAX_BYTES, "install cfenv again")
