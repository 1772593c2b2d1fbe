"""`cfenv.evaluate`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cfenv.benchmark import assembly, cautions
from cfenv.benchmark.generators import borrowed_generators
from cfenv.benchmark.journal import Journal
from cfenv.benchmark.records import TrainingBudget
from cfenv.benchmark.results import FORMAT_VERSION, Result, Results, actions_path, result_path
from cfenv.benchmark.runner import Execution, Scoring, submissions_of
from cfenv.benchmark.scorecards import actions_of
from cfenv.benchmark.suite import load_suite, refuse_test_cities, suite_of_tasks
from cfenv.benchmark.time_limit import DEFAULT_SECONDS
from cfenv.envs.policies import PolicySource
from cfenv.io.variables import write_variables
from cfenv.support.files import refuse_overwrite
from cfenv.support.plugins import search_path_restored
from cfenv.tasks.task import Task


def evaluate(
    *policies: PolicySource | Any,
    suite: str | os.PathLike[str] | None = None,
    tasks: str | Sequence[str] | Mapping[str, Task] = (),
    out: str | os.PathLike[str] | None = None,
    name: str | None = None,
    as_seeds: bool = False,
    training: TrainingBudget | None = None,
    keep_actions: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
    command: str | None = None,
    time_limit: float = DEFAULT_SECONDS,
    curves: bool = True,
    reading: Mapping[str, Any] | None = None,
    held_out: float | None = None,
    split: str | None = None,
) -> Results:
    """Score policies on a suite, beside the reference and no precoding.

    The global random generators of Python, NumPy and torch are left as they were. A policy that
    fails on a drop earns nothing there, and a warning gives the first error.

    Args:
        policies: what `cfenv.load_policy` takes: names, paths, factories, solvers or SB3 models.
            "best-learned" and "best-classical" give a result for each policy that leads a task.
        suite: a suite's name or TOML file, or a folder of networks; "quick" by default.
        tasks: only these tasks of the suite. In place of a suite, it may also be tasks made in
            Python, by name, each of which gets 50 drops.
        out: a folder for the results. With it, the same call resumes an interrupted one.
        name: the name on the leaderboard.
        as_seeds: the policies are one method from several training seeds, and give one result.
        training: the training budget to record.
        keep_actions: store the actions in `out` for `verify`.
        workers, scheduler: local processes, or a Dask scheduler's address.
        overwrite: whether to replace finished results in `out`.
        progress: whether to show a progress bar.
        command: what the results record as having made them.
        time_limit: the seconds after which a decision is interrupted, and its drop fails.
        curves: whether to score the policies' `cutoffs` too, for the leaderboard's plots.
        reading: if the suite is a folder or file of networks, the options of `load_networks`.
        held_out: for such a suite, the share at the end that is scored and never trained on. It is
            a fifth of ten or more networks by default, and 0 scores them all.
        split: "validation" plays other drops of the tasks, on which to choose settings, and "test"
            their test drops. By default it is the suite's own.

    Returns:
        A list with one `Result` for each policy, which prints briefly, and which a notebook shows
        as a table. Policies that share a name are told apart by their folders, or by numbers.
    """
    how = Execution(out, overwrite, workers, scheduler, progress, time_limit, keep_actions, curves)
    if not curves and out is not None:
        raise ValueError(
            "curves is False, but a saved result needs its curve: leave one of them out"
        )
    if isinstance(tasks, Mapping) and (
        suite is not None or reading or held_out is not None or not tasks
    ):
        raise ValueError("tasks is a mapping, which replaces a suite: fill it, and leave suite out")
    task_names = [tasks] if isinstance(tasks, str) else list(tasks)
    with search_path_restored():
        with borrowed_generators():
            submissions = submissions_of(policies, name, as_seeds, training)
            if isinstance(tasks, Mapping):
                loaded = suite_of_tasks(tasks).on_split(split)
                refuse_test_cities(tasks, split)
            else:
                loaded = load_suite(
                    suite, task_names, reading=reading, held_out=held_out, split=split
                )
            scoring = Scoring(submissions, loaded, task_names, how)
        paths = {}
        for submission in scoring.submissions if out is not None else ():
            own = submission.only or tuple(scoring.tasks)
            subset = () if set(own) == loaded.tasks.keys() else own
            paths[submission.name] = result_path(
                Path(out or ""), submission.name, loaded.name, *subset
            )
        for path in paths.values():  # Without their result, these are not ours to replace.
            refuse_overwrite(actions_path(path), overwrite or path.exists())
        with how.journal(out is not None and scoring.definition, paths.values()) as journal:
            scored = scoring.run(f"scoring {loaded.name}", journal, command)
            for result, by_task in scored:
                if journal is not None and result.tasks:
                    _store(result, paths[result.policy], by_task if keep_actions else None, journal)
    for result, by_task in scored:
        cautions.warn_of_failures(result)
        cautions.warn_of_repeated_seeds(result)
        cautions.warn_of_failed_batches(result.policy, by_task)
        cautions.warn_if_irreproducible(result.policy, by_task)
    results = Results(result for result, _ in scored)
    cautions.warn_if_busy(results)
    return results


def _store(result: Result, path: Path, outputs: dict[str, Any] | None, journal: Journal) -> None:
    """Write the result first: if that is refused, the actions beside it are another run's."""
    with journal.publish(path) as temporary:
        temporary.write_bytes(result.to_text().encode(errors="backslashreplace"))
    if outputs is None:
        actions_path(path).unlink(missing_ok=True)  # They would be those of a replaced result.
        return
    actions = {}
    for task, each in outputs.items():
        runs = assembly.records_by_run(each, result.policy)
        actions[result.actions_key(task)] = np.array([actions_of(records) for records in runs])
        if cheaper := assembly.records_by_cutoff(each, result.policy).values():
            actions[result.cutoff_key(task)] = np.array(
                [actions_of(records) for records in cheaper]
            )
    write_variables(actions_path(path), {"format_version": FORMAT_VERSION, **actions}, True)
