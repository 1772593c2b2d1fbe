"""Whether saved progress still belongs to the policies as they are now."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cfenv.benchmark.scoring import ScoringJob
from cfenv.jobs.code import changed_since, loaded_code

_ROUNDING = 1e-6
# On another processor an iterative solver may stop one update earlier or later.
_OTHER_PROCESSOR = 5e-3


def why_stale(
    jobs: Sequence[ScoringJob],
    saved: dict[int, Any],
    run: Callable[[list[ScoringJob]], list[Any]],
) -> str | None:
    """Why the `saved` outputs of `jobs` cannot be used, or None if they can.

    No list of files covers all that a policy depends on, so `run` also plays some drops again:
    the first of each task's first and last saved job.
    """
    by_task: dict[str, list[int]] = {}
    code = loaded_code({package for job in jobs for package in job.packages})
    for index, output in sorted(saved.items()):
        if file := changed_since(output["code"], code):
            return f"{file} has changed"
        by_task.setdefault(jobs[index].task_name, []).append(index)
    chosen = sorted({each[end] for each in by_task.values() for end in (0, -1)})
    replays = [replace(jobs[index], drops=jobs[index].drops[:1]) for index in chosen]
    for index, job, new in zip(chosen, replays, run(replays), strict=True):
        old = saved[index]
        for name in new["runs"]:
            before, now = ([run[0]["per_ue"] for run in each["runs"][name]] for each in (old, new))
            if not same_play(before, now, old["hardware"] == new["hardware"]):
                return f"{name} now plays drop {job.drops.start} of {job.task_name} differently"
    return None


def same_play(first: Any, second: Any, same_hardware: bool) -> bool:
    """Whether two lists of the UEs' SE come from one policy."""
    if np.shape(first) != np.shape(second):
        return False
    if same_hardware:
        return np.allclose(first, second, rtol=_ROUNDING, atol=_ROUNDING)
    return np.allclose(np.sum(first), np.sum(second), rtol=_OTHER_PROCESSOR)
