"""Warnings about scores that may not mean what they seem to."""

import warnings
from collections.abc import Collection, Mapping, Sequence

from cfenv.benchmark.exposure import seen_in_training
from cfenv.benchmark.jobs import Done, same_arithmetic, same_play
from cfenv.benchmark.results import Result
from cfenv.benchmark.suite import SuiteTask
from cfenv.envs.methods import Player


class BusyMachine(Warning):
    """Other work took the processor while decisions were timed. The scores are not affected."""


class FailedDrops(UserWarning):
    """A policy raised an error or gave a bad action on some drops."""


def warn_if_trained_on(name: str, policies: Sequence[Player], suite_task: SuiteTask) -> None:
    """Warn if a policy says that its training met the networks on which it is to be scored."""
    for policy, _ in policies:
        if shared := seen_in_training(
            getattr(policy, "trained_on", None), suite_task.task, suite_task.folder
        ):
            warnings.warn(
                f"{name} was trained on {shared}, so its score there says nothing of new "
                "networks: score it on others",
                stacklevel=4,
            )
            return


def warn_of_repeated_seeds(result: Result) -> None:
    """Warn if some of a result's runs are the same policy."""
    for name, task in result.tasks.items():
        if (count := len(task.distinct_runs)) < len(task.runs):
            warnings.warn(
                f"the {len(task.runs)} runs of {result.policy} on {name} count as {count}, as some "
                "have the same score on every drop: give each training seed's own weights",
                stacklevel=3,
            )
            return


def warn_if_busy(busy: Collection[str]) -> None:
    """Warn if the times of any tasks are unreliable."""
    if busy:
        warnings.warn(
            f"this machine was busy with other work during {', '.join(busy)}, so its times "
            "may be far off: for those, run again on an idle one, with at most one worker a core",
            BusyMachine,
            stacklevel=3,
        )


def warn_of_failures(result: Result) -> None:
    """Warn, with the first error, if a policy failed on any drop."""
    failed = {name: task for name, task in result.tasks.items() if task.failures}
    if failed:
        counts = ", ".join(
            f"{len(task.failures)} of {len(task.runs) * len(task.reference)} drops of {name}"
            for name, task in failed.items()
        )
        first = next(iter(failed.values())).failures[0]
        warnings.warn(
            f"{result.policy} failed on {counts}, and earns nothing there. "
            f"The first error, on drop {first.drop}, was {first.error}",
            FailedDrops,
            stacklevel=3,
        )


def warn_if_irreproducible(name: str, jobs: Mapping[str, Sequence[Done]]) -> None:
    """Warn if a policy played the warm-up drop differently in two of a task's jobs."""
    for first, *others in jobs.values():
        for other in others:
            plays = first.output["warm_up"][name], other.output["warm_up"][name]
            exact = same_arithmetic(first.hardware, other.hardware)
            if all(plays) and not same_play(*plays, exact):
                warnings.warn(
                    f"{name} played one drop differently each time it was built, so its scores "
                    "depend on the workers and cannot be repeated: create and seed its random "
                    "generator, and any other state, inside the factory. If another thread draws "
                    "from the global generators meanwhile, score in other processes with workers=2",
                    stacklevel=3,
                )
                return


def warn_of_failed_batches(name: str, jobs: Mapping[str, Sequence[Done]]) -> None:
    """Warn if a policy's `batch` raised an error, or played worse than the policy itself."""
    for task, (first, *_) in jobs.items():
        if error := first.output["batches"].get(name, {}).get("error"):
            warnings.warn(
                f"{name} gets no batch time on {task}, as its batch method failed ({error}): make "
                "it give what one call for each observation gives, or remove it",
                stacklevel=3,
            )
            return
