"""`cfenv verify`: scoring a result again, from its kept actions or from its registered policy."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from cfenv.benchmark import assembly
from cfenv.benchmark.consistency import (
    LARGEST_CHANGE,
    TOLERANCE,
    baseline_faults,
    contradictions,
    faults_in,
)
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.jobs import Done
from cfenv.benchmark.records import TaskResult
from cfenv.benchmark.results import FORMAT_VERSION, Result, actions_path, load_result
from cfenv.benchmark.rollouts import Rollout, replay, roll_out
from cfenv.benchmark.runner import Runner
from cfenv.benchmark.scorecards import Scorecard
from cfenv.benchmark.scoring import Entry, ScoringJob, Seeder
from cfenv.benchmark.submissions import Submission
from cfenv.benchmark.suite import Suite, SuiteTask, open_suite, suite_of_tasks
from cfenv.envs.methods import Player, method_of
from cfenv.envs.policies import as_action
from cfenv.io.containers import ArrayFile, open_arrays
from cfenv.support import plugins
from cfenv.support.arrays import Array
from cfenv.support.files import check_version, file_digest
from cfenv.tasks.task import Task, restored_task
from cfenv.version import __version__

# A solver that is run again, perhaps on another processor, takes a slightly different path.
POLICY_TOLERANCE = 5e-3
# The releases whose fingerprints leave out the parameters of parts.
_WITHOUT_PARAMETERS = ("0.1.0", "0.2.0")

SuiteSource = str | os.PathLike[str] | Mapping[str, Task] | None


Status: TypeAlias = Literal["confirmed", "not checkable", "wrong"]


@dataclass
class Report:
    """What `examine` found, and what it had no means to check."""

    faults: list[str] = field(default_factory=list)
    limits: list[str] = field(default_factory=list)
    # Why the policy's own scores could be neither confirmed nor refuted, if that is so.
    unchecked: str = ""

    @property
    def status(self) -> Status:
        """The verdict. Only a check of every drop and every figure gives "confirmed"."""
        return "wrong" if self.faults else "not checkable" if self.unchecked else "confirmed"


def verify(path: str | os.PathLike[str], suite: SuiteSource = None) -> list[str]:
    """Score a result again, as `examine` does.

    Args:
        path: the result's file.
        suite: where a private suite is now.

    Returns:
        A sentence for each way in which the result differs or cannot be checked; none if it holds.
    """
    report = examine(path, suite)
    if report.status == "not checkable":
        return [f"it cannot be checked, as {report.unchecked}"]
    return report.faults


@plugins.importing_nothing()
def examine(
    path: str | os.PathLike[str],
    suite: SuiteSource = None,
    *,
    all_drops: bool = True,
    workers: int = 1,
    need_actions: bool = True,
) -> Report:
    """Score a result again and compare. Decision times cannot be verified.

    Actions kept beside the result are played on all drops. Without them, a registered policy
    such as "gnn" is run again. If it plays otherwise and the result is from another version of it,
    it is not checkable. No module is imported that only the result or its suite file names.

    Args:
        path: the result's file.
        suite: where a private suite is now, or the mapping of tasks that `evaluate` was given.
        all_drops: run a registered policy on every drop, which takes as long as scoring it did.
            Otherwise the file's hash chooses a sample, which can refute but never confirm.
        workers: the local processes to use.
        need_actions: whether to refuse a result that has neither, or to check its reference only.

    Returns:
        What was checked, and how the result differs.
    """
    result, kept = load_result(path), actions_path(Path(path))
    is_registered = result.is_of_registered_policy
    if need_actions and not kept.is_file() and not is_registered:
        raise ValueError(f"{kept} does not exist: evaluate again with --keep-actions")
    report, jobs = Report(), dict[str, list[ScoringJob]]()
    suite_tasks = suite_of(result, suite).select(list(result.tasks))
    choice = int.from_bytes(file_digest(Path(path)))
    playing = (Submission.of(result.policy),) if is_registered else ()
    for name, own in suite_tasks.items():
        groups = own.groups if all_drops else [own.groups[choice % len(own.groups)]]
        if len(result.tasks[name].reference) != own.drops:
            report.faults.append(f"{name}: the scores do not cover all {own.drops} drops")
        elif kept.is_file():
            with open_arrays(kept) as file:
                jobs[name] = _kept_jobs(result, name, own, file, report)
        else:
            is_whole = groups == own.groups
            jobs[name] = [ScoringJob(name, own, each, playing, curves=is_whole) for each in groups]
    every = [job for own in jobs.values() for job in own]
    runner = Runner(workers=workers, progress=all_drops and is_registered and not kept.is_file())
    finished = iter(runner.run(f"verifying {result.policy}", every))
    for name, own_jobs in jobs.items():
        if own_jobs:
            done = [next(finished) for _ in own_jobs]
            report.faults += [f"{name}: {f}" for f in _faults(result, own_jobs, done, report)]
    for name, own in suite_tasks.items():
        faults = [*contradictions(result.tasks[name]), *_wrong_labels(result.tasks[name], own)]
        report.faults += [f"{name}: {fault}" for fault in faults]
    count, total = sum(len(job.drops) for job in every), sum(t.drops for t in suite_tasks.values())
    if not kept.is_file() and not is_registered:
        report.unchecked = "it has no actions"
        report.limits.append(f"only the reference was checked: put {kept.name} beside it")
    elif not all_drops and count < total:
        report.unchecked = report.unchecked or "only a sample of its drops was played"
        report.limits.append(
            f"{result.policy} was run again on {count} of {total} drops; without --sample, the "
            "others, the 5th percentiles and the curves are checked too"
        )
    return report


def _faults(result: Result, jobs: list[ScoringJob], done: list[Done], report: Report) -> list[str]:
    """How one task's result differs from what its jobs found."""
    claimed, drops = result.tasks[jobs[0].task_name], [i for job in jobs for i in job.drops]
    if isinstance(jobs[0], _KeptJob):
        found, per_ue = _scored_again(result.policy, done, jobs[0].suite_task)
        stated = claimed if jobs[0].cutoffs else claimed.replace(curve=())
        return list(faults_in(stated, found, per_ue, drops, TOLERANCE))
    if jobs[0].submissions:
        return _policy_faults(result, jobs, done, report)
    reference = [record["score"] for each in done for record in each.output["reference"]]
    no_precoding = [score for each in done for score in each.output["no_precoding"]]
    return list(baseline_faults(claimed, reference, no_precoding, drops))


def _wrong_labels(claimed: TaskResult, suite_task: SuiteTask) -> Iterator[str]:
    if claimed.reference_policy != suite_task.task.reference_policy:
        yield f"the reference is not {claimed.reference_policy}"
    if claimed.split not in ("", suite_task.split_name):
        yield f"the split is {suite_task.split_name}, and not {claimed.split}"
    if claimed.cities not in ((), suite_task.task.cities):
        yield f"the cities are not {' and '.join(claimed.cities)}"


@plugins.importing_nothing()
def suite_of(result: Result, source: SuiteSource = None) -> Suite:
    """The suite that a result was scored on, from `source` or from where the result says."""
    states_no_split = not any(task.split for task in result.tasks.values())
    if source is None and result.task_fields:
        source = {name: restored_task(fields) for name, fields in result.task_fields.items()}
    if isinstance(source, Mapping):
        named = re.fullmatch(r"custom(?:-([a-z]+))?(?:-(\d+))?", result.suite)
        split, drops = named.groups() if named else (None, None)
        loaded = suite_of_tasks(source, split, int(drops) if drops else None, states_no_split)
    else:
        place = source or result.suite_source
        loaded = open_suite(place, result.suite_tasks, is_older=states_no_split)
    for suite_task in loaded.tasks.values():
        _ = method_of(suite_task.task.reference_policy).factory  # Workers would import it unasked.
    is_older = result.package_version in _WITHOUT_PARAMETERS
    if result.suite_fingerprint == loaded.digest(with_parameters=not is_older):
        return loaded
    # Results of format 1 played only the first step of longer episodes.
    first_steps = {
        name: replace(suite_task, task=suite_task.task.model_copy(update={"episode_length": 1}))
        for name, suite_task in loaded.tasks.items()
    }
    if result.suite_fingerprint == (shortened := replace(loaded, tasks=first_steps)).fingerprint:
        return shortened
    raise ValueError(
        f"the result of {result.policy} is from suite {result.suite_fingerprint}, and "
        f"{loaded.name} here is {loaded.fingerprint}: give the right suite with --suite"
    )


class _Kept(Scorecard):
    """Plays a run's kept `actions`, by drop. A drop without any has failed."""

    def __init__(self, like: Scorecard, seed: Seeder, actions: Mapping[int, Array]) -> None:
        super().__init__("kept actions", like.player, seed, np.inf)
        self._actions = actions

    def warm_up(self, drop: Drop, task: Task | None = None) -> list[float]:
        return []

    def attempt(
        self, drop: Drop, index: int, task: Task, steps: int | None = None
    ) -> Rollout | str:
        if index not in self._actions:
            return "it failed"
        return replay(drop, self._actions[index].reshape(drop.actions_shape))


@dataclass(frozen=True)
class _KeptJob(ScoringJob):
    """Plays the actions of some `runs` and `cutoffs` in place of its one submission."""

    runs: tuple[dict[int, Array], ...] = ()
    cutoffs: tuple[dict[int, Array], ...] = ()

    def entry(self, submission: Submission, reference: Scorecard, seed: Seeder) -> Entry:
        cheaper = enumerate(self.cutoffs if self.has_curve else ())
        cutoffs: dict[str, Scorecard] = {str(i): _Kept(reference, seed, own) for i, own in cheaper}
        return [_Kept(reference, seed, own) for own in self.runs], cutoffs, [*cutoffs.values()]


def _kept_jobs(
    result: Result, name: str, suite_task: SuiteTask, file: ArrayFile, report: Report
) -> list[ScoringJob]:
    check_version(file.path, file.read("format_version").item(), FORMAT_VERSION)
    claimed, size = result.tasks[name], suite_task.task.episode_length * suite_task.task.action_size
    key, curve_key = result.actions_key(name), result.cutoff_key(name)
    if file.shapes.get(key) != (len(claimed.runs), suite_task.drops, size):
        report.faults.append(f"{name}: the actions do not cover all {suite_task.drops} drops")
        return []
    actions, cheaper = file.read(key), np.zeros((0, 0, size))
    if file.shapes.get(curve_key) == (len(claimed.curve), suite_task.curve_drops, size):
        cheaper = file.read(curve_key)
    elif claimed.curve:
        report.unchecked = "it lacks the actions behind its curve"
        report.limits.append(f"{name}: all but the curve was checked")
    failed = [{failure.drop for failure in run.failures} for run in claimed.runs]
    return [
        _KeptJob(
            name,
            suite_task,
            drops,
            (Submission(result.policy, ()),),
            curves=True,
            runs=tuple(
                {i: own[i] for i in drops if i not in lost}
                for own, lost in zip(actions, failed, strict=True)
            ),
            cutoffs=tuple({i: own[i] for i in drops if i < len(own)} for own in cheaper),
        )
        for drops in suite_task.groups
    ]


def _policy_faults(
    result: Result, jobs: list[ScoringJob], done: list[Done], report: Report
) -> list[str]:
    """The faults in one task of a registered policy, but for those that it cannot be blamed for."""
    name, policy, suite_task = jobs[0].task_name, result.policy, jobs[0].suite_task
    claimed, drops = result.tasks[name], [index for job in jobs for index in job.drops]
    found, per_ue = _scored_again(policy, done, suite_task)
    faults = list(faults_in(claimed, found, per_ue, drops, POLICY_TOLERANCE))
    today = method_of(policy).version
    if result.policy_version > today and _is_released_by_now(result.package_version):
        return [*faults, f"release {result.package_version} had no version {result.policy_version}"]
    if faults and today != result.policy_version:
        report.unchecked = f"it is from another version of {policy}"
        report.limits.append(
            f"{name}: the result is from version {result.policy_version} of {policy}, and this "
            f"release has version {today}: check it with cellfree-env {result.package_version}"
        )
        return list(baseline_faults(claimed, found.reference, found.no_precoding, drops))
    if not faults or len(found.runs) != len(claimed.runs):
        return faults
    submission = jobs[0].submissions[0]
    if unsure := sensitive_drops(suite_task, submission, claimed, found, drops, POLICY_TOLERANCE):
        report.unchecked = f"{policy} amplifies rounding errors"
        report.limits.append(
            f"{name}: the drops {unsure} came out otherwise and are not confirmed, as only "
            "kept actions could prove their scores. All else was checked"
        )
    return list(faults_in(claimed, found, per_ue, drops, POLICY_TOLERANCE, unsure))


def _scored_again(policy: str, done: list[Done], suite_task: SuiteTask) -> tuple[TaskResult, Array]:
    """The new result, and its UEs' SE, (runs, drops, K)."""
    runs = assembly.records_by_run([each.output for each in done], policy)
    per_ue = np.array([assembly.column(records, "per_ue") for records in runs])
    return assembly.task_result(done, policy, [None] * len(runs), suite_task), per_ue


def _is_released_by_now(version: str) -> bool:
    stated, ours = ([*map(int, re.findall(r"\d+", each))] for each in (version, __version__))
    return stated <= ours


# Relative errors of float32's size must move some later action this far, in one of these tries.
_ROUNDING, _AMPLIFIED, _TRIES = 1e-7, 1e-3, 8


def sensitive_drops(
    suite_task: SuiteTask,
    submission: Submission,
    claimed: TaskResult,
    found: TaskResult,
    drops: list[int],
    tolerance: float,
) -> list[int]:
    """Those of the `drops` on which rounding can explain why `found` differs from `claimed`."""
    if suite_task.task.episode_length == 1:
        return []
    policies, sensitive = submission.players(suite_task.public_task), set()
    for stated, actual, player in zip(claimed.runs, found.runs, policies, strict=True):
        headings = stated.metrics.keys() & actual.metrics.keys()
        pairs = [(stated.metrics[key], actual.metrics[key]) for key in headings]
        pairs.append((stated.scores, actual.scores))
        same = np.all([np.isclose(np.take(a, drops), b, tolerance / 5) for a, b in pairs], 0)
        near = np.isclose(np.take(stated.scores, drops), actual.scores, LARGEST_CHANGE)
        suspects = np.compress(near & ~same, drops).tolist()
        sensitive |= {
            index for index in suspects if amplifies_rounding(suite_task.drop(index), player)
        }
    return sorted(sensitive)


def amplifies_rounding(drop: Drop, player: Player) -> bool:
    """Whether a policy repeats an episode exactly, but not after tiny errors in its actions."""
    task, rng = player.env.task, np.random.default_rng(0)

    def play(error: float) -> Array:
        def nudged(observation: object) -> Array:
            action = as_action(player.policy(observation), task.action_size, task)
            return action * (1 + error * rng.standard_normal(action.shape))

        vars(nudged)["reset"] = getattr(player.policy, "reset", None)
        return roll_out(drop, nudged, task).actions

    exact = play(0)
    changes = (abs(play(_ROUNDING) - exact).max() for _ in range(_TRIES))
    return np.array_equal(play(0), exact) and any(each > _AMPLIFIED for each in changes)
