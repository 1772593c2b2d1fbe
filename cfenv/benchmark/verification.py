"""`cfenv verify`: scoring a result again, from its kept actions or from its registered policy."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from cfenv.benchmark import assembly
from cfenv.benchmark.comparison import (
    compare,
    compare_baselines,
    compare_distribution,
    compare_drops,
    compare_metrics,
    compare_place,
)
from cfenv.benchmark.consistency import (
    REFERENCE_TOLERANCE,
    TOLERANCE,
    contradictions,
)
from cfenv.benchmark.records import TaskResult
from cfenv.benchmark.results import FORMAT_VERSION, Result, actions_path, failure_score, load_result
from cfenv.benchmark.rollouts import replay, roll_out
from cfenv.benchmark.running import run_jobs
from cfenv.benchmark.scoring import ScoringJob
from cfenv.benchmark.sensitivity import LARGEST_CHANGE, sensitive_drops
from cfenv.benchmark.submissions import Submission
from cfenv.benchmark.suite import CUSTOM, Suite, SuiteTask, open_suite, suite_of_tasks
from cfenv.envs.policies import find_factory, version_of
from cfenv.io.variables import VariableFile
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
    return report.faults or [f"it cannot be checked, as {report.unchecked}"] * bool(
        report.unchecked
    )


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
        workers: the local processes that run a registered policy.
        need_actions: whether to refuse a result that has neither, or to check its reference only.

    Returns:
        What was checked, and how the result differs.
    """
    result, kept = load_result(path), actions_path(Path(path))
    is_registered = result.is_of_registered_policy
    if need_actions and not kept.is_file() and not is_registered:
        raise ValueError(f"{kept} does not exist: evaluate again with --keep-actions")
    report, suite_tasks = Report(), {}
    for name, suite_task in suite_of(result, suite).select(list(result.tasks)).items():
        if len(result.tasks[name].reference) == suite_task.drops:
            suite_tasks[name] = suite_task
        else:
            report.faults.append(f"{name}: the scores do not cover all {suite_task.drops} drops")
    if kept.is_file():
        _play_actions(result, suite_tasks, VariableFile(kept), report)
    else:
        choice = None if all_drops else int.from_bytes(file_digest(Path(path)))
        if is_registered:
            _run_policy(result, suite_tasks, choice, workers, report)
        else:
            _run_reference(result, suite_tasks, choice, report)
            report.unchecked = "it has no actions"
            report.limits.append(f"only the reference was checked: put {kept.name} beside it")
    for name, claimed in result.tasks.items():
        report.faults += [f"{name}: {fault}" for fault in contradictions(claimed)]
        if name in suite_tasks:
            report.faults += [f"{name}: {f}" for f in _wrong_labels(claimed, suite_tasks[name])]
    return report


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
        split = result.suite.partition("-")[2] if result.suite.startswith(CUSTOM) else ""
        loaded = suite_of_tasks(source, states_no_split).on_split(split or None)
    else:
        place = source or result.suite_source
        loaded = open_suite(place, result.suite_tasks, is_older=states_no_split)
    for suite_task in loaded.tasks.values():
        find_factory(suite_task.task.reference_policy)  # Workers would import it unasked.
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


def baseline_scores(suite_task: SuiteTask, index: int) -> tuple[float, float]:
    """The scores of the reference and of no precoding on one drop."""
    name, drop = suite_task.task.reference_policy, suite_task.drop(index)
    policy, env = Submission(name, (name,)).policies(suite_task.public_task.knowing_everything())[0]
    return roll_out(drop, policy, env.task).score, replay(drop).score


def _play_actions(
    result: Result, suite_tasks: dict[str, SuiteTask], file: VariableFile, report: Report
) -> None:
    check_version(file.path, file.read("format_version").item(), FORMAT_VERSION)
    for name, suite_task in suite_tasks.items():
        claimed, size = (
            result.tasks[name],
            suite_task.task.episode_length * suite_task.task.action_size,
        )
        key, curve_key = result.actions_key(name), result.cutoff_key(name)
        if file.shapes.get(key) != (len(claimed.runs), suite_task.drops, size):
            report.faults.append(f"{name}: the actions do not cover all {suite_task.drops} drops")
            continue
        cheaper: Any = []
        if file.shapes.get(curve_key) == (len(claimed.curve), suite_task.curve_drops, size):
            cheaper = file.read(curve_key)
        elif claimed.curve:
            report.unchecked = "it lacks the actions behind its curve"
            report.limits.append(f"{name}: all but the curve was checked")
        faults = _rescore(suite_task, claimed, file.read(key), cheaper)
        report.faults += [f"{name}: {fault}" for fault in faults]


def _rescore(
    suite_task: SuiteTask, claimed: TaskResult, actions: Array, cheaper: Array
) -> Iterator[str]:
    failed = {(i, failure.drop) for i, run in enumerate(claimed.runs) for failure in run.failures}
    reference, no_precoding = np.array(
        [baseline_scores(suite_task, i) for i in range(suite_task.drops)]
    ).T
    scores = np.tile(list(map(failure_score, reference, no_precoding)), (len(actions), 1))
    per_ue = np.zeros((*scores.shape, suite_task.task.num_ues))
    metrics: list[Any] = [defaultdict(partial(np.zeros, suite_task.drops)) for _ in actions]
    curve, steps = np.zeros((len(cheaper), suite_task.curve_drops)), suite_task.task.episode_length
    for index in range(suite_task.drops):
        drop = suite_task.drop(index)
        yield from compare_place(claimed, index, drop.place)
        for run in range(len(actions)):
            if (run, index) not in failed:
                played = replay(drop, actions[run, index].reshape(steps, -1))
                scores[run, index], per_ue[run, index] = played.score, played.per_ue
                for heading, value in played.metrics.items():
                    metrics[run][heading][index] = value
        for point in range(len(cheaper) if index < suite_task.curve_drops else 0):
            curve[point, index] = replay(drop, cheaper[point, index].reshape(steps, -1)).score
    yield from compare_metrics(claimed, range(suite_task.drops), metrics, TOLERANCE)
    yield from compare_drops(
        claimed, range(suite_task.drops), scores, reference, no_precoding, TOLERANCE
    )
    yield from compare_distribution(claimed, per_ue, TOLERANCE)
    if len(cheaper):
        percents = 100 * curve.sum(1) / max(reference[: suite_task.curve_drops].sum(), 1e-300)
        stated = [point.percent for point in claimed.curve]
        yield from compare("the curve's point", stated, percents, REFERENCE_TOLERANCE)


def _chosen_groups(suite_task: SuiteTask, choice: int | None) -> list[range]:
    return (
        suite_task.groups
        if choice is None
        else [suite_task.groups[choice % len(suite_task.groups)]]
    )


def _run_reference(
    result: Result, suite_tasks: dict[str, SuiteTask], choice: int | None, report: Report
) -> None:
    for name, suite_task in suite_tasks.items():
        drops = [index for group in _chosen_groups(suite_task, choice) for index in group]
        found = np.array([baseline_scores(suite_task, index) for index in drops]).T
        faults = compare_baselines(result.tasks[name], drops, *found)
        report.faults += [f"{name}: {fault}" for fault in faults]


def _run_policy(
    result: Result,
    suite_tasks: dict[str, SuiteTask],
    choice: int | None,
    workers: int,
    report: Report,
) -> None:
    policy, submissions = result.policy, (Submission(result.policy, (result.policy,)),)
    jobs = [
        ScoringJob(
            name,
            suite_task,
            group,
            submissions,
            False,
            curves=choice is None or len(suite_task.groups) == 1,
            batches=False,
        )
        for name, suite_task in suite_tasks.items()
        for group in _chosen_groups(suite_task, choice)
    ]
    outputs = run_jobs(jobs, f"verifying {policy}", workers=workers, progress=choice is None)
    for name, suite_task in suite_tasks.items():
        own = [pair for pair in zip(jobs, outputs, strict=True) if pair[0].task_name == name]
        drops = [index for job, _ in own for index in job.drops]
        claimed, played = result.tasks[name], [output for _, output in own]
        budgets = [None] * len(played[0]["runs"][policy])
        found = assembly.task_result(played, policy, budgets, suite_task)
        faults = list(_compare_outputs(claimed, found, policy, drops, played))
        today = version_of(policy)
        if result.policy_version > today and _is_released_by_now(result.package_version):
            faults.append(
                f"release {result.package_version} had no version {result.policy_version}"
            )
        elif faults and today != result.policy_version:
            faults = list(compare_baselines(claimed, drops, found.reference, found.no_precoding))
            report.unchecked = f"it is from another version of {policy}"
            report.limits.append(
                f"{name}: the result is from version {result.policy_version} of {policy}, and this "
                f"release has version {today}: check it with cellfree-env {result.package_version}"
            )
        elif faults and len(found.runs) == len(claimed.runs):
            unsure = sensitive_drops(
                suite_task, *submissions, claimed, found, drops, POLICY_TOLERANCE
            )
            if unsure:
                faults = list(_compare_outputs(claimed, found, policy, drops, played, unsure))
                report.unchecked = f"{policy} amplifies rounding errors"
                report.limits.append(
                    f"{name}: the drops {unsure} came out otherwise and are not confirmed, as only "
                    "kept actions could prove their scores. All else was checked"
                )
        report.faults += [f"{name}: {fault}" for fault in faults]
    count, total = sum(len(job.drops) for job in jobs), sum(p.drops for p in suite_tasks.values())
    if count < total:
        report.unchecked = report.unchecked or "only a sample of its drops was played"
        report.limits.append(
            f"{policy} was run again on {count} of {total} drops; without --sample, the others, "
            "the 5th percentiles and the curves are checked too"
        )


def _is_released_by_now(version: str) -> bool:
    stated, ours = ([*map(int, re.findall(r"\d+", each))] for each in (version, __version__))
    return stated <= ours


def _compare_outputs(
    claimed: TaskResult,
    found: TaskResult,
    policy: str,
    drops: list[int],
    outputs: list[Any],
    unsure: Sequence[int] = (),
) -> Iterator[str]:
    """The faults, but for those in the policy's own figures on the drops `unsure`."""
    runs = assembly.records_by_run(outputs, policy)
    if len(runs) != len(claimed.runs):
        yield f"{len(claimed.runs)} training seeds are stated, but {policy} has {len(runs)}"
        return
    for index, place in zip(drops, (p for each in outputs for p in each["places"]), strict=True):
        yield from compare_place(claimed, index, place)
    is_sure = ~np.isin(drops, unsure)
    scores = [
        np.where(is_sure, actual.scores, np.take(stated.scores, drops))
        for stated, actual in zip(claimed.runs, found.runs, strict=True)
    ]
    yield from compare_drops(
        claimed, drops, scores, found.reference, found.no_precoding, POLICY_TOLERANCE
    )
    if sure := np.compress(is_sure, drops).tolist():
        metrics = [{k: np.compress(is_sure, v) for k, v in r.metrics.items()} for r in found.runs]
        yield from compare_metrics(claimed, sure, metrics, POLICY_TOLERANCE)
    if len(drops) == len(claimed.reference):
        per_ue = np.array([assembly.column(records, "per_ue") for records in runs])
        yield from compare_distribution(claimed, per_ue, POLICY_TOLERANCE, unsure)
        stated, actual = ([point.percent for point in each.curve] for each in (claimed, found))
        if not stated:
            return  # The policy may have gained its cut-offs since.
        if len(stated) != len(actual):
            yield f"the curve has {len(stated)} points instead of {len(actual)}"
        else:
            # The cheaper versions go astray about as often as the policy does.
            tolerance = REFERENCE_TOLERANCE + LARGEST_CHANGE * len(unsure) / len(drops)
            yield from compare("the curve's point", stated, actual, tolerance)
