"""Scoring submissions on a suite: in jobs, on workers, and resuming after an interruption."""

import contextlib
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from cfenv.benchmark import assembly, cautions, hardware
from cfenv.benchmark.generators import borrowed_generators
from cfenv.benchmark.journal import Journal
from cfenv.benchmark.locality import check_locality
from cfenv.benchmark.records import TrainingBudget
from cfenv.benchmark.results import Result
from cfenv.benchmark.resuming import must_be_redone, why_stale
from cfenv.benchmark.running import run_jobs
from cfenv.benchmark.scoring import ScoringJob, build_policies
from cfenv.benchmark.submissions import (
    Submission,
    default_name,
    distinct,
    distinct_names,
    with_real_names,
)
from cfenv.benchmark.suite import Suite, SuiteTask
from cfenv.benchmark.time_limit import DEFAULT_SECONDS
from cfenv.envs.policies import as_source
from cfenv.support.validation import UnsupportedTask, check_memory
from cfenv.version import __version__


@dataclass(frozen=True)
class Execution:
    """How a long piece of work is done. These are arguments of `cfenv.evaluate`."""

    out: str | os.PathLike[str] | None = None
    overwrite: bool = False
    workers: int = 1
    scheduler: str | None = None
    progress: bool = True
    time_limit: float = DEFAULT_SECONDS
    keep_actions: bool = False
    curves: bool = False

    def __post_init__(self) -> None:
        limit = self.time_limit
        if isinstance(limit, bool) or not isinstance(limit, int | float) or not limit > 0:
            raise ValueError(f"time_limit is {limit!r}: give a positive number of seconds")
        if self.keep_actions and self.out is None:
            raise ValueError("keep_actions is set without a folder: give out")

    @contextlib.contextmanager
    def journal(self, definition: object, paths: Iterable[Path]) -> Iterator[Journal | None]:
        """The saved progress, if there is a folder. It claims `paths` until they are written."""
        if self.out is None:
            yield None
            return
        journal = Journal(Path(self.out), definition)
        with journal.claim(paths, self.overwrite):
            yield journal
            journal.remove()


class Scored(NamedTuple):
    """One submission's result, and by task the outputs of the jobs behind it."""

    result: Result
    outputs: dict[str, list[dict[str, Any]]]


class Scoring:
    """Some submissions on some of a suite's tasks, once it is known who covers which."""

    def __init__(
        self, submissions: Sequence[Submission], suite: Suite, tasks: Sequence[str], how: Execution
    ) -> None:
        self.suite, self.tasks, self._how = suite, suite.select(tasks), how
        public = {name: each.public_task for name, each in self.tasks.items()}
        with borrowed_generators() as seed:
            self.submissions = with_real_names(submissions, public)
            self._budgets, self._reasons = _coverage(
                self.submissions, self.tasks, seed, how.time_limit
            )
        self._jobs = _jobs(self.submissions, self.tasks, self._budgets, how)

    @property
    def definition(self) -> list[object]:
        """All that saved progress depends on."""
        identities = [submission.identity() for submission in self.submissions]
        return [self.suite.fingerprint, list(self.tasks), identities, self._how.keep_actions]

    def run(self, title: str, journal: Journal | None, command: str | None = None) -> list[Scored]:
        """Do the jobs that the `journal` lacks."""
        how, jobs = self._how, self._jobs
        packages = {package for each in self.submissions for package in each.packages()}
        run = partial(
            run_jobs, title=title, workers=how.workers, scheduler=how.scheduler, packages=packages
        )
        if journal is not None:
            saved = journal.read(len(jobs))
            for index in [
                i for i, output in saved.items() if must_be_redone(output, how.time_limit)
            ]:
                journal.forget(index)
                del saved[index]
            if saved and (reason := why_stale(jobs, saved, partial(run, progress=False))):
                print(f"{title}: starting afresh, as {reason}", file=sys.stderr)
                journal.remove()
        outputs = run(jobs, journal=journal, progress=how.progress)
        return [self._scored(submission, outputs, command) for submission in self.submissions]

    def _scored(self, submission: Submission, outputs: list[Any], command: str | None) -> Scored:
        suite, name = self.suite, submission.name
        by_task = {
            task: [o for job, o in zip(self._jobs, outputs, strict=True) if job.task_name == task]
            for task in self._budgets[name]
        }
        result = Result(
            policy=name,
            policy_version=submission.version,
            is_registered=submission.is_registered,
            task_fields=suite.task_fields,
            suite=suite.name,
            suite_source=suite.source,
            suite_fingerprint=suite.fingerprint,
            suite_tasks=tuple(suite.tasks),
            package_version=__version__,
            command=command or f"cfenv.evaluate({name!r}, suite={suite.source!r})",
            hardware=hardware.merged([output["hardware"] for output in outputs]),
            tasks={
                task: assembly.task_result(each, name, self._budgets[name][task], self.tasks[task])
                for task, each in by_task.items()
            },
            not_covered=self._reasons[name],
        )
        return Scored(result, by_task)


def submissions_of(
    given: Sequence[object],
    name: str | None = None,
    as_seeds: bool = False,
    training: TrainingBudget | None = None,
) -> list[Submission]:
    """One submission for each policy, or one for all `as_seeds`."""
    if not given:
        raise ValueError("no policy was given: name at least one, such as 'iwmmse'")
    with borrowed_generators():
        sources = {id(policy): as_source(policy) for policy in given}
    policies = [sources[id(policy)] for policy in given]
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
    how: Execution,
) -> list[ScoringJob]:
    jobs, numbers = [], 0
    for task, suite_task in suite_tasks.items():
        playing = tuple(
            submission for submission in submissions if task in covered[submission.name]
        )
        runs = sum(len(covered[submission.name][task]) for submission in playing)
        kept = how.keep_actions * suite_task.task.episode_length * suite_task.task.action_size
        numbers += runs * suite_task.drops * (40 * suite_task.task.num_ues + 16 * kept)
        own = [
            ScoringJob(
                task, suite_task, g, playing, how.keep_actions, how.time_limit, curves=how.curves
            )
            for g in suite_task.groups
        ]
        if playing:
            jobs += _with_expectations(own) if how.scheduler is not None else own
    check_memory("keeping these policies' records", numbers, "score fewer at a time")
    return jobs


def _with_expectations(jobs: list[ScoringJob]) -> list[ScoringJob]:
    """One task's jobs, each with what its worker must find as this machine does."""
    fingerprint = jobs[0].suite_task.measure_fingerprint()
    here: Any = {"trials": jobs[0].repeatable_trials(), "hardware": hardware.hardware()}
    return [replace(job, expected=job.inputs(fingerprint)._replace(**here)) for job in jobs]
