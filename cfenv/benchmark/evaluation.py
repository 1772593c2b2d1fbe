"""`cfenv.evaluate`, and the scoring of submissions on a suite that it shares with `sweep`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cfenv.benchmark import assembly, cautions
from cfenv.benchmark.generators import borrowed_generators
from cfenv.benchmark.jobs import Done, merged
from cfenv.benchmark.locality import check_locality
from cfenv.benchmark.records import TrainingBudget
from cfenv.benchmark.results import FORMAT_VERSION, Result, Results, actions_path, result_path
from cfenv.benchmark.runner import Journal, Runner, SavedJournal
from cfenv.benchmark.scorecards import actions_of
from cfenv.benchmark.scoring import ScoringJob
from cfenv.benchmark.submissions import Submission, submissions_of, with_real_names
from cfenv.benchmark.suite import Suite, load_suite, suite_of_tasks
from cfenv.benchmark.time_limit import DEFAULT_SECONDS, checked_limit
from cfenv.io.containers import write_arrays
from cfenv.support.files import refuse_overwrite
from cfenv.support.plugins import search_path_restored
from cfenv.support.validation import UnsupportedTask, check_memory
from cfenv.tasks.task import Task
from cfenv.version import __version__


class Scored(NamedTuple):
    """One submission's result, and by task the jobs behind it."""

    result: Result
    jobs: dict[str, list[Done]]


class Scoring:
    """Some submissions on some of a suite's tasks. It first finds out who covers which."""

    def __init__(
        self,
        submissions: Sequence[Submission],
        suite: Suite,
        tasks: Sequence[str] = (),
        time_limit: float = DEFAULT_SECONDS,
        keep_actions: bool = False,
    ) -> None:
        self.suite, self.tasks = suite, suite.select(tasks)
        self._limit, self._keep_actions = checked_limit(time_limit), keep_actions
        with borrowed_generators():
            public = {name: each.public_task for name, each in self.tasks.items()}
            self.submissions = with_real_names(submissions, public)
        # By submission and task: each run's budget where it is covered, and the reason where not.
        self._budgets: dict[str, dict[str, list[TrainingBudget | None]]] = {}
        self._reasons: dict[str, dict[str, str]] = {}
        for submission in self.submissions:
            self._try_out(submission)
        if not any(self._budgets.values()):
            why = next(iter(self._reasons[self.submissions[0].name].values()))
            raise ValueError(
                f"no policy covers any of {', '.join(self.tasks)} ({why}): choose other tasks"
            )
        size = 0
        for name, own in self.tasks.items():
            runs = sum(len(each.get(name, ())) for each in self._budgets.values())
            kept = keep_actions * own.task.episode_length * own.task.action_size
            size += runs * own.drops * (40 * own.task.num_ues + 16 * kept)
        check_memory("keeping these policies' records", size, "score fewer at a time")

    @property
    def definition(self) -> list[object]:
        """Names the saved progress."""
        covered = [[each.identity, list(self._budgets[each.name])] for each in self.submissions]
        return [self.suite.fingerprint, covered, self._keep_actions]

    def run(
        self,
        runner: Runner,
        title: str,
        journal: Journal | None,
        curves: bool = False,
        command: str | None = None,
    ) -> list[Scored]:
        """Do the jobs that the `journal` lacks. `curves` adds the policies' cheaper versions."""
        jobs = []
        for name, own in self.tasks.items():
            playing = tuple(each for each in self.submissions if name in self._budgets[each.name])
            if not playing:
                continue
            for drops in own.groups:
                networks = own.folder.digest(drops) if runner.scheduler and own.folder else ""
                options = self._keep_actions, self._limit, curves, True, networks
                jobs.append(ScoringJob(name, own, drops, playing, *options))
        by_task: dict[str, list[Done]] = {}
        for job, done in zip(jobs, runner.run(title, jobs, journal), strict=True):
            by_task.setdefault(job.task_name, []).append(done)
        return [self._scored(submission, by_task, command) for submission in self.submissions]

    def _try_out(self, submission: Submission) -> None:
        budgets = self._budgets.setdefault(submission.name, {})
        reasons = self._reasons.setdefault(submission.name, {})
        for name in submission.only or self.tasks:
            try:
                players = submission.players(self.tasks[name].public_task, self._limit)
                with borrowed_generators() as seed:
                    for player in players:
                        check_locality(player, seed, self._limit)
            except UnsupportedTask as reason:
                reasons[name] = str(reason)
            else:
                budgets[name] = list(map(submission.budget, players))
                cautions.warn_if_trained_on(submission.name, players, self.tasks[name])

    def _scored(
        self, submission: Submission, by_task: dict[str, list[Done]], command: str | None
    ) -> Scored:
        suite, name, budgets = self.suite, submission.name, self._budgets[submission.name]
        result = new_result(
            name,
            suite,
            command or f"cfenv.evaluate({name!r}, suite={suite.source!r})",
            by_task,
            policy_version=submission.methods[0].version,
            is_registered=submission.is_registered,
            tasks={
                task: assembly.task_result(by_task[task], name, own, self.tasks[task])
                for task, own in budgets.items()
            },
            not_covered=self._reasons[name],
        )
        return Scored(result, {task: by_task[task] for task in budgets})


def new_result(
    policy: str, suite: Suite, command: str, jobs: dict[str, list[Done]], **fields: object
) -> Result:
    """A result of this release, with what it says of the suite and of the machines."""
    return Result(
        policy=policy,
        task_fields=suite.task_fields,
        suite=suite.name,
        suite_source=suite.source,
        suite_fingerprint=suite.fingerprint,
        suite_tasks=tuple(suite.tasks),
        package_version=__version__,
        command=command,
        hardware=merged([done.hardware for own in jobs.values() for done in own]),
        **fields,
    )


def warn_of_doubts(scored: Sequence[Scored]) -> None:
    """Warn of failed drops, of seeds that are alike, of unrepeatable play and of a busy machine."""
    for result, jobs in scored:
        cautions.warn_of_failures(result)
        cautions.warn_of_repeated_seeds(result)
        cautions.warn_of_failed_batches(result.policy, jobs)
        cautions.warn_if_irreproducible(result.policy, jobs)
    tasks = [pair for result, _ in scored for pair in result.tasks.items()]
    cautions.warn_if_busy({name: None for name, task in tasks if task.was_busy})


def evaluate(
    *policies: object,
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
    reading: Mapping[str, object] | None = None,
    held_out: float | None = None,
    split: str | None = None,
    drops: int | None = None,
) -> Results:
    """Score policies on a suite, beside the reference and no precoding.

    The global random generators of Python, NumPy and torch are left as they were. A policy that
    fails on a drop earns nothing there, and a warning gives the first error.

    Args:
        policies: what `cfenv.load_policy` takes: names, paths, factories, solvers or SB3 models.
            "best-learned" and "best-classical" give a result for each policy that leads a task.
            A dict such as `{"Proposed": f}` gives labels, and a list in it holds training seeds.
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
        drops: play so many drops of each task, in place of the suite's number.

    Returns:
        A list with one `Result` for each policy, which prints briefly, and which a notebook shows
        as a table. Policies that share a name are told apart by their folders, or by numbers.
    """
    runner = Runner(out, overwrite, workers, scheduler, progress)
    if keep_actions and out is None:
        raise ValueError("keep_actions is set without a folder: give out")
    if not curves and out is not None:
        raise ValueError("curves is False, but a saved result needs its curve: leave one out")
    if isinstance(tasks, Mapping) and (
        suite is not None or reading or held_out is not None or not tasks
    ):
        raise ValueError("tasks is a mapping, which replaces a suite: fill it, and leave suite out")
    names = [tasks] if isinstance(tasks, str) else list(tasks)
    with search_path_restored():
        submissions = submissions_of(policies, name, as_seeds, training)
        with borrowed_generators():
            if isinstance(tasks, Mapping):
                loaded = suite_of_tasks(tasks, split, drops)
            else:
                loaded = load_suite(
                    suite, names, reading=reading, held_out=held_out, split=split, drops=drops
                )
        scoring, paths = Scoring(submissions, loaded, names, time_limit, keep_actions), {}
        if out is not None:
            for each in scoring.submissions:
                own = each.only or tuple(scoring.tasks)
                subset = () if set(own) == loaded.tasks.keys() else own
                path = paths[each.name] = result_path(Path(out), each.name, loaded.name, *subset)
                # Without their result, these are not ours to replace.
                refuse_overwrite(actions_path(path), overwrite or path.exists())
        with runner.saving(out is not None and scoring.definition, paths.values()) as journal:
            scored = scoring.run(runner, f"scoring {loaded.name}", journal, curves, command)
            for result, jobs in scored:
                if journal is not None and result.tasks:
                    store(result, paths[result.policy], jobs if keep_actions else None, journal)
    warn_of_doubts(scored)
    return Results(result for result, _ in scored)


def store(
    result: Result, path: Path, jobs: dict[str, list[Done]] | None, journal: SavedJournal
) -> None:
    """Write the result first: if that is refused, the actions beside it are another run's."""
    journal.publish(path, result.to_text().encode(errors="backslashreplace"))
    if jobs is None:
        actions_path(path).unlink(missing_ok=True)  # They would be those of a replaced result.
        return
    actions = {}
    for task, own in jobs.items():
        each = [done.output for done in own]
        runs = assembly.records_by_run(each, result.policy)
        actions[result.actions_key(task)] = np.array([actions_of(records) for records in runs])
        if cheaper := assembly.records_by_cutoff(each, result.policy).values():
            actions[result.cutoff_key(task)] = np.array(
                [actions_of(records) for records in cheaper]
            )
    write_arrays(actions_path(path), {"format_version": FORMAT_VERSION, **actions}, True)
