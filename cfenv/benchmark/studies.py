"""The held-out drops that a study plays."""

from dataclasses import replace
from pathlib import Path

from cfenv.benchmark.suite import MAX_DROPS, Suite, SuiteTask, refuse_test_cities, suite_of_tasks
from cfenv.support.validation import unknown, whole_number
from cfenv.tasks.task import Config, Task, load_task

_SPLITS = "test", "validation", "paper"


def named_task(config: Config) -> tuple[str, Task]:
    """A task with its name."""
    return "custom" if isinstance(config, Task) else Path(config).stem, load_task(config)


def study_suite(
    tasks: dict[str, Task],
    drops: int | None,
    usual_drops: int,
    split: str,
    scoring_samples: int | None = None,
) -> Suite:
    """The first `drops` of a split of each task. All tasks share their random numbers.

    None is `usual_drops`, or as many as the split has of a user's networks if those are fewer.
    """
    if split not in _SPLITS:
        raise unknown("split", split, _SPLITS)
    if (count := whole_number("drops", usual_drops if drops is None else drops, 1)) > MAX_DROPS:
        raise ValueError(f"drops is {drops}: give at most {MAX_DROPS}")
    suite = suite_of_tasks(tasks)
    refuse_test_cities(tasks, split)

    def limited(each: SuiteTask) -> SuiteTask:
        most = MAX_DROPS if each.folder is None else each.drops
        if drops is not None and count > most:
            raise ValueError(
                f"drops is {count}: give at most the {most} {each.split_name} networks in "
                f"{each.task.networks}"
            )
        samples = each.scoring_samples if scoring_samples is None else scoring_samples
        samples = whole_number("scoring_samples", samples, 1)
        return replace(each, drops=min(count, most), scoring_samples=samples)

    moved = {name: limited(each.on_split(split)) for name, each in suite.tasks.items()}
    return replace(suite, tasks=moved)
