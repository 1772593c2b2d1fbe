"""`cfenv.evaluate`."""

import contextlib
import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cfenv.benchmark import assembly, cautions, hardware
from cfenv.benchmark.generators import borrowed_generators
from cfenv.benchmark.locality import check_locality
from cfenv.benchmark.records import TrainingBudget
from cfenv.benchmark.results import FORMAT_VERSION, Result, Results, actions_path, result_path
from cfenv.benchmark.resuming import must_be_redone, why_stale
from cfenv.benchmark.scorecards import actions_of
from cfenv.benchmark.scoring import ScoringJob, build_policies
from cfenv.benchmark.submissions import (
    Submission,
    default_name,
    distinct,
    distinct_names,
    with_real_names,
)
from cfenv.benchmark.suite import SuiteTask, load_suite, suite_of_tasks
from cfenv.benchmark.time_limit import DEFAULT_SECONDS
from cfenv.disk.variables import write_variables
from cfenv.episodes.task import Task
from cfenv.jobs.journal import Journal
from cfenv.jobs.running import run_jobs
from cfenv.policies import PolicySource, as_source
from cfenv.support.plugins import search_path_restored
from cfenv.support.validation import UnsupportedTask, check_memory
from cfenv.version import __version__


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
    held_out: float = 0.0,
    split: str | None = None,
) -> Results:
    """Score policies on a suite, beside the reference and no precoding.

    The global random generators of Python, NumPy and torch are left as they were. A policy that
    fails on a drop earns nothing there, and a warning gives the first error.

    Args:
        policies: what `cfenv.load_policy` takes: names, paths, factories or live SB3 models.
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
        held_out: for such a suite, score only this share at the end, which training leaves alone.
        split: "validation" plays other drops of the suite's tasks, on which to choose settings.

    Returns:
        A list with one `Result` for each policy, which prints briefly, and which a notebook shows
        as a table. Policies that share a name are told apart by their folders, or by numbers.
    """
    if (
        isinstance(time_limit, bool)
        or not isinstance(time_limit, int | float)
        or not time_limit > 0
    ):
        raise ValueError(f"time_limit is {time_limit!r}: give a positive number of seconds")
    if keep_actions and out is None:
        raise ValueError("keep_actions is set without a folder: give out")
    if not curves and out is not None:
        raise ValueError(
            "curves is False, but a saved result needs its curve: leave one of them out"
        )
    if isinstance(tasks, Mapping) and (
        suite is not None or reading or held_out or split or not tasks
    ):
        raise ValueError("tasks is a mapping, which replaces a suite: fill it, and leave suite out")
    task_names = [tasks] if isinstance(tasks, str) else list(tasks)
    with search_path_restored(), contextlib.ExitStack() as claims:
        with borrowed_generators() as seed:
            submissions = _submissions(policies, name, as_seeds, training)
            loaded = (
                suite_of_tasks(tasks)
                if isinstance(tasks, Mapping)
                else load_suite(suite, task_names, reading=reading, held_out=held_out, split=split)
            )
            suite_tasks, fingerprint = loaded.select(task_names), loaded.fingerprint
            submissions = with_real_names(
                submissions, {n: p.public_task for n, p in suite_tasks.items()}
            )
            budgets, reasons = _coverage(submissions, suite_tasks, seed, time_limit)
        jobs = _jobs(
            submissions, suite_tasks, budgets, keep_actions, time_limit, scheduler is not None
        )
        jobs = [replace(job, curves=curves) for job in jobs]
        cautions.warn_of_borrowed_test_drops(loaded)

        title, packages = f"scoring {loaded.name}", {p for e in submissions for p in e.packages()}
        run = partial(
            run_jobs, title=title, workers=workers, scheduler=scheduler, packages=packages
        )
        journal, paths = None, {}
        if out is not None:
            for submission in submissions:
                own = submission.only or tuple(suite_tasks)
                subset = () if set(own) == loaded.tasks.keys() else own
                paths[submission.name] = result_path(
                    Path(out), submission.name, loaded.name, *subset
                )
            identities = [submission.identity() for submission in submissions]
            journal = Journal(Path(out), [fingerprint, list(suite_tasks), identities, keep_actions])
            claims.enter_context(journal.claim(paths.values(), overwrite))
            saved = journal.read(len(jobs))
            for index in [i for i, output in saved.items() if must_be_redone(output, time_limit)]:
                journal.forget(index)
                del saved[index]
            if saved and (reason := why_stale(jobs, saved, partial(run, progress=False))):
                print(f"{title}: starting afresh, as {reason}", file=sys.stderr)
                journal.remove()
        outputs = run(jobs, journal=journal, progress=progress)

        scored = []
        for submission in submissions:
            by_task = {
                task: [o for job, o in zip(jobs, outputs, strict=True) if job.task_name == task]
                for task in budgets[submission.name]
            }
            result = Result(
                policy=submission.name,
                policy_version=submission.version,
                is_registered=submission.is_registered,
                task_fields=loaded.task_fields,
                suite=loaded.name,
                suite_source=loaded.source,
                suite_fingerprint=fingerprint,
                suite_tasks=tuple(loaded.tasks),
                package_version=__version__,
                command=command or f"cfenv.evaluate({submission.name!r}, suite={loaded.source!r})",
                hardware=hardware.merged([output["hardware"] for output in outputs]),
                tasks={
                    task: assembly.task_result(
                        each,
                        submission.name,
                        budgets[submission.name][task],
                        suite_tasks[task].task,
                    )
                    for task, each in by_task.items()
                },
                not_covered=reasons[submission.name],
            )
            if journal is not None and result.tasks:
                _store(result, paths[submission.name], by_task if keep_actions else None, journal)
            scored.append((result, by_task))
        if journal is not None:
            journal.remove()
    for result, by_task in scored:
        cautions.warn_of_failures(result)
        cautions.warn_of_repeated_seeds(result)
        cautions.warn_of_failed_batches(result.policy, by_task)
        cautions.warn_if_irreproducible(result.policy, by_task)
    results = Results(result for result, _ in scored)
    cautions.warn_if_busy(results)
    return results


def _submissions(
    policies: Sequence[PolicySource], name: str | None, as_seeds: bool, training: Any
) -> list[Submission]:
    if not policies:
        raise ValueError("no policy was given: name at least one, such as 'iwmmse'")
    sources = {id(policy): as_source(policy) for policy in policies}
    policies = [sources[id(policy)] for policy in policies]
    if name is not None and not 0 < len(name.strip()) <= len(name) <= 200:
        raise ValueError(f"name is {name!r}: give 1 to 200 characters")
    if as_seeds or len(policies) == 1:
        if len(seeds := distinct(policies)) < len(policies):
            warnings.warn(
                f"the {len(policies)} policies count as {len(seeds)}, as some are the same: give "
                "each training seed's own weights",
                stacklevel=3,
            )
        return [Submission(name or default_name(policies[0]), seeds, training)]
    if name is not None:
        raise ValueError(
            f"name is {name!r} for {len(policies)} policies: add --as-seeds if they are training "
            "seeds of one method, or score them one by one"
        )
    names = distinct_names(policies)
    return [Submission(n, (policy,), training) for n, policy in zip(names, policies, strict=True)]


def _coverage(
    submissions: list[Submission],
    suite_tasks: dict[str, SuiteTask],
    seed: Callable[[int], None],
    limit: float,
) -> tuple[dict[str, dict[str, list[TrainingBudget | None]]], dict[str, dict[str, str]]]:
    """By submission and task: each run's budget where it is covered, and the reason where not."""
    budgets: dict[str, dict[str, list[TrainingBudget | None]]] = {e.name: {} for e in submissions}
    reasons: dict[str, dict[str, str]] = {submission.name: {} for submission in submissions}
    for submission in submissions:
        for task, suite_task in suite_tasks.items():
            if submission.only and task not in submission.only:
                continue
            try:
                policies = build_policies(submission, suite_task.public_task, seed, limit)
                for loaded_policy in policies:
                    check_locality(loaded_policy, seed, limit)
            except UnsupportedTask as reason:
                reasons[submission.name][task] = str(reason)
            else:
                budgets[submission.name][task] = list(map(submission.budget, policies))
                cautions.warn_if_trained_on(submission.name, policies, suite_task)
    if not any(budgets.values()):
        why = next(iter(reasons[submissions[0].name].values()))
        raise ValueError(
            f"no policy covers any of {', '.join(suite_tasks)} ({why}): choose other tasks"
        )
    return budgets, reasons


def _jobs(
    submissions: list[Submission],
    suite_tasks: dict[str, SuiteTask],
    covered: dict[str, Any],
    keep_actions: bool,
    time_limit: float,
    on_cluster: bool,
) -> list[ScoringJob]:
    jobs, numbers = [], 0
    for task, suite_task in suite_tasks.items():
        playing = tuple(
            submission for submission in submissions if task in covered[submission.name]
        )
        runs = sum(len(covered[submission.name][task]) for submission in playing)
        kept = keep_actions * suite_task.task.episode_length * suite_task.task.action_size
        numbers += runs * suite_task.drops * (40 * suite_task.task.num_ues + 16 * kept)
        own = [
            ScoringJob(task, suite_task, g, playing, keep_actions, time_limit)
            for g in suite_task.groups
        ]
        if playing:
            jobs += _with_expectations(own) if on_cluster else own
    check_memory("keeping these policies' records", numbers, "score fewer at a time")
    return jobs


def _with_expectations(jobs: list[ScoringJob]) -> list[ScoringJob]:
    """One task's jobs, each with what its worker must find as this machine does."""
    fingerprint = jobs[0].suite_task.measure_fingerprint()
    here: Any = {"trials": jobs[0].repeatable_trials(), "hardware": hardware.hardware()}
    return [replace(job, expected=job.inputs(fingerprint)._replace(**here)) for job in jobs]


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
