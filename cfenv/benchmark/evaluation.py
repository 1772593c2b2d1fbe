"""`cfenv.evaluate`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import cfenv
from cfenv.benchmark import assembly
from cfenv.benchmark.entrants import Entrant, default_name
from cfenv.benchmark.results import (
    FORMAT_VERSION,
    Result,
    TrainingBudget,
    actions_path,
    result_path,
)
from cfenv.benchmark.scoring import ScoringJob
from cfenv.benchmark.suite import Part, load_suite
from cfenv.io.files import refuse_overwrite
from cfenv.io.variables import write_variables
from cfenv.jobs import Journal, run_jobs
from cfenv.policies import PolicySource, UnsupportedTask
from cfenv.validation import check_memory


def evaluate(
    *policies: PolicySource,
    suite: str | os.PathLike[str] | None = None,
    tasks: str | Sequence[str] = (),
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
) -> list[Result]:
    """Score policies on a suite, beside I-WMMSE and no precoding. Gives one result for each.

    Args:
        policies: what `cfenv.load_policy` takes.
        suite: a suite's name or TOML file, or a folder of networks; "quick" by default.
        tasks: only these tasks of the suite.
        out: a folder for the results. With it, the same call resumes an interrupted one.
        name: the name on the leaderboard.
        as_seeds: the policies are one method from several training seeds, and give one result.
        training: the training budget to record.
        keep_actions: store the actions in `out` for `verify`.
        workers, scheduler: local processes, or a Dask scheduler's address.
        command: what the results record as having made them.
    """
    entrants = _entrants(policies, name, as_seeds, training)
    task_names = [tasks] if isinstance(tasks, str) else list(tasks)
    loaded = load_suite(suite, task_names)
    parts = loaded.select(task_names)
    if keep_actions and out is None:
        raise ValueError("keep_actions is set without a folder: give out")
    budgets, reasons = _coverage(entrants, parts)
    jobs = _jobs(entrants, parts, budgets, keep_actions)

    fingerprint, journal, paths = loaded.fingerprint, None, {}
    if out is not None:
        subset = [] if parts.keys() == loaded.parts.keys() else list(parts)
        paths = {e.name: result_path(Path(out), e.name, loaded.name, *subset) for e in entrants}
        identities = [entrant.identity() for entrant in entrants]
        journal = Journal(Path(out), [fingerprint, list(parts), identities, keep_actions])
        # A run that was killed while writing its results may finish writing them.
        overwrite = overwrite or journal.holds(len(jobs))
        for path in paths.values():
            refuse_overwrite(path, overwrite)
    outputs = run_jobs(jobs, f"scoring {loaded.name}", journal, workers, scheduler, progress)

    results = []
    for entrant in entrants:
        by_task = {
            task: [o for job, o in zip(jobs, outputs, strict=True) if job.task_name == task]
            for task in budgets[entrant.name]
        }
        result = Result(
            policy=entrant.name,
            suite=loaded.name,
            suite_source=loaded.source,
            suite_fingerprint=fingerprint,
            suite_tasks=tuple(loaded.parts),
            package_version=cfenv.__version__,
            command=command or f"cfenv.evaluate({entrant.name!r}, suite={loaded.source!r})",
            hardware=assembly.hardware(),
            tasks={
                task: assembly.task_result(each, entrant.name, budgets[entrant.name][task])
                for task, each in by_task.items()
            },
            not_covered=reasons[entrant.name],
        )
        if paths and result.tasks:
            _store(result, paths[entrant.name], by_task if keep_actions else None, overwrite)
        results.append(result)
    if journal is not None:
        journal.remove()
    return results


def _entrants(
    policies: Sequence[PolicySource], name: str | None, as_seeds: bool, training: Any
) -> list[Entrant]:
    if not policies:
        raise ValueError("no policy was given: name at least one, such as 'iwmmse'")
    for policy in policies:
        if not callable(policy) and not isinstance(policy, str | os.PathLike):
            raise ValueError(f"a policy is {policy!r}: give names, paths or factories, one by one")
    if name is not None and not 0 < len(name.strip()) <= len(name) <= 200:
        raise ValueError(f"name is {name!r}: give 1 to 200 characters")
    if as_seeds or len(policies) == 1:
        return [Entrant(name or default_name(policies[0]), tuple(policies), training)]
    if name is not None:
        raise ValueError(
            f"name is {name!r} for {len(policies)} policies: add --as-seeds if they are training "
            "seeds of one method, or score them one by one"
        )
    names = [default_name(policy) for policy in policies]
    for each in names:
        if names.count(each) > 1:
            raise ValueError(f"two policies are named {each!r}: score them apart, with --name")
    return [Entrant(n, (policy,), training) for n, policy in zip(names, policies, strict=True)]


def _coverage(
    entrants: list[Entrant], parts: dict[str, Part]
) -> tuple[dict[str, dict[str, list[TrainingBudget | None]]], dict[str, dict[str, str]]]:
    """By entrant and task: each run's budget where it is covered, and the reason where not."""
    budgets: dict[str, dict[str, list[TrainingBudget | None]]] = {e.name: {} for e in entrants}
    reasons: dict[str, dict[str, str]] = {entrant.name: {} for entrant in entrants}
    for entrant in entrants:
        for task, part in parts.items():
            try:
                budgets[entrant.name][task] = list(map(entrant.budget, entrant.players(part.task)))
            except UnsupportedTask as reason:
                reasons[entrant.name][task] = str(reason)
    if not any(budgets.values()):
        why = next(iter(reasons[entrants[0].name].values()))
        raise ValueError(f"no policy covers any of {', '.join(parts)} ({why}): choose other tasks")
    return budgets, reasons


def _jobs(
    entrants: list[Entrant], parts: dict[str, Part], covered: dict[str, Any], keep_actions: bool
) -> list[ScoringJob]:
    jobs, numbers = [], 0
    for task, part in parts.items():
        playing = tuple(entrant for entrant in entrants if task in covered[entrant.name])
        runs = sum(len(covered[entrant.name][task]) for entrant in playing)
        numbers += runs * part.drops * (part.task.num_ues + keep_actions * part.task.action_size)
        size = 10 if part.drops <= 100 else 25
        for start in range(0, part.drops if playing else 0, size):
            drops = range(start, min(start + size, part.drops))
            jobs.append(ScoringJob(task, part, drops, playing, keep_actions))
    check_memory("keeping these policies' records", 40 * numbers, "score fewer at a time")
    return jobs


def _store(result: Result, path: Path, outputs: dict[str, Any] | None, overwrite: bool) -> None:
    if outputs is None:
        actions_path(path).unlink(missing_ok=True)  # They would be those of a replaced result.
    else:
        actions = {}
        for task, each in outputs.items():
            runs = assembly.records_by_run(each, result.policy)
            actions[result.actions_key(task)] = np.array(
                [assembly.column(r, "action") for r in runs], "f4"
            )
        write_variables(actions_path(path), {"format_version": FORMAT_VERSION, **actions}, True)
    result.save(path, overwrite=overwrite)
