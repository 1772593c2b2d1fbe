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
from cfenv.benchmark.contests import actions_of
from cfenv.benchmark.entrants import (
    Entrant,
    default_name,
    distinct,
    distinct_names,
    with_real_names,
)
from cfenv.benchmark.generators import borrowed_generators
from cfenv.benchmark.locality import check_locality
from cfenv.benchmark.records import TrainingBudget
from cfenv.benchmark.results import FORMAT_VERSION, Result, Results, actions_path, result_path
from cfenv.benchmark.resuming import must_be_redone, why_stale
from cfenv.benchmark.scoring import ScoringJob, build_players
from cfenv.benchmark.suite import SuiteTask, load_suite, suite_of_tasks
from cfenv.benchmark.time_limit import DEFAULT_SECONDS
from cfenv.disk.variables import write_variables
from cfenv.envs.task import Task
from cfenv.jobs.journal import Journal
from cfenv.jobs.running import run_jobs
from cfenv.plugins import search_path_restored
from cfenv.policies import PolicySource, as_source
from cfenv.validation import UnsupportedTask, check_memory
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
            entrants = _entrants(policies, name, as_seeds, training)
            loaded = (
                suite_of_tasks(tasks)
                if isinstance(tasks, Mapping)
                else load_suite(suite, task_names, reading=reading, held_out=held_out, split=split)
            )
            parts, fingerprint = loaded.select(task_names), loaded.fingerprint
            entrants = with_real_names(entrants, {n: p.public_task for n, p in parts.items()})
            budgets, reasons = _coverage(entrants, parts, seed, time_limit)
        jobs = _jobs(entrants, parts, budgets, keep_actions, time_limit, scheduler is not None)
        jobs = [replace(job, curves=curves) for job in jobs]
        cautions.warn_of_borrowed_test_drops(loaded)

        title, packages = f"scoring {loaded.name}", {p for e in entrants for p in e.packages()}
        run = partial(
            run_jobs, title=title, workers=workers, scheduler=scheduler, packages=packages
        )
        journal, paths = None, {}
        if out is not None:
            for entrant in entrants:
                own = entrant.only or tuple(parts)
                subset = () if set(own) == loaded.parts.keys() else own
                paths[entrant.name] = result_path(Path(out), entrant.name, loaded.name, *subset)
            identities = [entrant.identity() for entrant in entrants]
            journal = Journal(Path(out), [fingerprint, list(parts), identities, keep_actions])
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
        for entrant in entrants:
            by_task = {
                task: [o for job, o in zip(jobs, outputs, strict=True) if job.task_name == task]
                for task in budgets[entrant.name]
            }
            result = Result(
                policy=entrant.name,
                policy_version=entrant.version,
                is_registered=entrant.is_registered,
                task_fields=loaded.task_fields,
                suite=loaded.name,
                suite_source=loaded.source,
                suite_fingerprint=fingerprint,
                suite_tasks=tuple(loaded.parts),
                package_version=__version__,
                command=command or f"cfenv.evaluate({entrant.name!r}, suite={loaded.source!r})",
                hardware=hardware.merged([output["hardware"] for output in outputs]),
                tasks={
                    task: assembly.task_result(
                        each, entrant.name, budgets[entrant.name][task], parts[task].task
                    )
                    for task, each in by_task.items()
                },
                not_covered=reasons[entrant.name],
            )
            if journal is not None and result.tasks:
                _store(result, paths[entrant.name], by_task if keep_actions else None, journal)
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


def _entrants(
    policies: Sequence[PolicySource], name: str | None, as_seeds: bool, training: Any
) -> list[Entrant]:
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
        return [Entrant(name or default_name(policies[0]), seeds, training)]
    if name is not None:
        raise ValueError(
            f"name is {name!r} for {len(policies)} policies: add --as-seeds if they are training "
            "seeds of one method, or score them one by one"
        )
    names = distinct_names(policies)
    return [Entrant(n, (policy,), training) for n, policy in zip(names, policies, strict=True)]


def _coverage(
    entrants: list[Entrant], parts: dict[str, SuiteTask], seed: Callable[[int], None], limit: float
) -> tuple[dict[str, dict[str, list[TrainingBudget | None]]], dict[str, dict[str, str]]]:
    """By entrant and task: each run's budget where it is covered, and the reason where not."""
    budgets: dict[str, dict[str, list[TrainingBudget | None]]] = {e.name: {} for e in entrants}
    reasons: dict[str, dict[str, str]] = {entrant.name: {} for entrant in entrants}
    for entrant in entrants:
        for task, part in parts.items():
            if entrant.only and task not in entrant.only:
                continue
            try:
                players = build_players(entrant, part.public_task, seed, limit)
                for player in players:
                    check_locality(player, seed, limit)
            except UnsupportedTask as reason:
                reasons[entrant.name][task] = str(reason)
            else:
                budgets[entrant.name][task] = list(map(entrant.budget, players))
                cautions.warn_if_trained_on(entrant.name, players, part)
    if not any(budgets.values()):
        why = next(iter(reasons[entrants[0].name].values()))
        raise ValueError(f"no policy covers any of {', '.join(parts)} ({why}): choose other tasks")
    return budgets, reasons


def _jobs(
    entrants: list[Entrant],
    parts: dict[str, SuiteTask],
    covered: dict[str, Any],
    keep_actions: bool,
    time_limit: float,
    on_cluster: bool,
) -> list[ScoringJob]:
    jobs, numbers = [], 0
    for task, part in parts.items():
        playing = tuple(entrant for entrant in entrants if task in covered[entrant.name])
        runs = sum(len(covered[entrant.name][task]) for entrant in playing)
        kept = keep_actions * part.task.episode_length * part.task.action_size
        numbers += runs * part.drops * (40 * part.task.num_ues + 16 * kept)
        own = [ScoringJob(task, part, g, playing, keep_actions, time_limit) for g in part.groups]
        if playing:
            jobs += _with_expectations(own) if on_cluster else own
    check_memory("keeping these policies' records", numbers, "score fewer at a time")
    return jobs


def _with_expectations(jobs: list[ScoringJob]) -> list[ScoringJob]:
    """One task's jobs, each with what its worker must find as this machine does."""
    fingerprint = jobs[0].part.measure_fingerprint()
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
