"""Warnings about scores that may not mean what they seem to."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from cfenv.benchmark.exposure import seen_in_training
from cfenv.benchmark.hardware import same_arithmetic
from cfenv.benchmark.likeness import same_play
from cfenv.benchmark.results import Result
from cfenv.benchmark.submissions import LoadedPolicy
from cfenv.benchmark.suite import SuiteTask


class BusyMachine(Warning):
    """Other work took the processor while decisions were timed. The scores are not affected."""


class FailedDrops(UserWarning):
    """A policy raised an error or gave a bad action on some drops."""


def warn_if_trained_on(name: str, policies: Sequence[LoadedPolicy], suite_task: SuiteTask) -> None:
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


def warn_if_busy(results: Sequence[Result]) -> None:
    """Warn if the decision times of any task are unreliable."""
    busy = {name: None for each in results for name, task in each.tasks.items() if task.was_busy}
    if busy:
        warnings.warn(
            f"this machine was busy with other work during {', '.join(busy)}, so the time ratios "
            "may be far off: for those, score again on an idle one, with at most one worker a core",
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


def warn_if_irreproducible(name: str, outputs: Mapping[str, Sequence[Any]]) -> None:
    """Warn if a policy played the warm-up drop differently in two of a task's jobs."""
    for first, *others in outputs.values():
        for other in others:
            plays = first["warm_up"][name], other["warm_up"][name]
            exact = same_arithmetic(first["hardware"], other["hardware"])
            if all(plays) and not same_play(*plays, exact):
                warnings.warn(
                    f"{name} played one drop differently each time it was built, so its scores "
                    "depend on the workers and cannot be repeated: create and seed its random "
                    "generator, and any other state, inside the factory. If another thread draws "
                    "from the global generators meanwhile, score in other processes with workers=2",
                    stacklevel=3,
                )
                return


def warn_of_failed_batches(name: str, outputs: Mapping[str, Sequence[Any]]) -> None:
    """Warn if a policy's `batch` raised an error, or played worse than the policy itself."""
    for task, (first, *_) in outputs.items():
        if error := first["batches"].get(name, {}).get("error"):
            warnings.warn(
                f"{name} gets no batch time on {task}, as its batch method failed ({error}): make "
                "it give what one call for each observation gives, or remove it",
                stacklevel=3,
            )
            return
