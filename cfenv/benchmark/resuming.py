"""Whether saved progress still belongs to the policies as they are now."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from cfenv.benchmark.code import changed_since, loaded_code
from cfenv.benchmark.hardware import same_arithmetic
from cfenv.benchmark.likeness import same_play
from cfenv.benchmark.scoring import ScoringJob


def must_be_redone(output: dict[str, Any], time_limit: float) -> bool:
    """Whether a saved job could now come out otherwise, although no policy has changed.

    A failure's cause may have gone, as with a longer time limit or more memory. Under a shorter
    limit, a success may now fail.
    """
    runs = [run for each in output["runs"].values() for run in each]
    runs += [run for each in output["cutoffs"].values() for run in each.values()]
    return output["time_limit"] > time_limit or any("error" in r for run in runs for r in run)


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
    replays = [
        replace(jobs[i], drops=jobs[i].drops[:1], curves=False, batches=False) for i in chosen
    ]
    for index, job, new in zip(chosen, replays, run(replays), strict=True):
        old = saved[index]
        for name in new["runs"]:
            before, now = ([run[0]["per_ue"] for run in each["runs"][name]] for each in (old, new))
            if not same_play(before, now, same_arithmetic(old["hardware"], new["hardware"])):
                return f"{name} now plays drop {job.drops.start} of {job.task_name} differently"
    return None
