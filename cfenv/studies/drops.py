"""The held-out drops that a study plays."""

import os
from dataclasses import replace
from pathlib import Path

from cfenv.benchmark.suite import MAX_DROPS, Suite, SuiteTask, load_suite, suite_of_tasks
from cfenv.disk import configs
from cfenv.episodes.task import Task, load_task
from cfenv.support.validation import unknown, whole_number

Config = str | os.PathLike[str] | Task
_SPLITS = "test", "validation", "paper"


def named_task(config: Config) -> tuple[str, Task]:
    """A task's name, and the task as its first suite has it, such as in the test cities."""
    if isinstance(config, str):
        for suite in sorted(configs.names("suites"), key=configs.suite_order):
            if config in configs.read(configs.find("suites", suite))["tasks"]:
                return config, load_suite(suite).tasks[config].task
    return "custom" if isinstance(config, Task) else Path(config).stem, load_task(config)


def study_suite(
    tasks: dict[str, Task], drops: int, split: str, scoring_samples: int | None = None
) -> Suite:
    """The first `drops` of a split of each task. All tasks share their random numbers."""
    if split not in _SPLITS:
        raise unknown("split", split, _SPLITS)
    if (count := whole_number("drops", drops, 1)) > MAX_DROPS:
        raise ValueError(f"drops is {drops}: give at most {MAX_DROPS}")
    suite = suite_of_tasks(tasks)
    suite = suite if split == "test" else suite.for_validation()

    def limited(each: SuiteTask) -> SuiteTask:
        if each.task.networks is not None and count > each.drops:
            raise ValueError(
                f"drops is {count}: give at most the {each.drops} in {each.task.networks}"
            )
        samples = each.scoring_samples if scoring_samples is None else scoring_samples
        samples = whole_number("scoring_samples", samples, 1)
        return replace(each, drops=count, split=split, scoring_samples=samples)

    return replace(suite, tasks={name: limited(each) for name, each in suite.tasks.items()})
