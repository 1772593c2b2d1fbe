"""Results ranked within each suite version, as tables that every format shares."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import fmean
from typing import NamedTuple

from cfenv.benchmark.admission import find_suite, reasons_to_leave_out
from cfenv.benchmark.published import published_on
from cfenv.benchmark.records import ONE_TRAINING, TaskResult
from cfenv.benchmark.results import Result
from cfenv.benchmark.statistics import Summary, interquartile_mean, summarize
from cfenv.benchmark.suite import Suite, SuiteTask
from cfenv.leaderboard.tables import Cell, Table, figure_cell, time_cell
from cfenv.support import configs, plugins

LEARNED, CLASSICAL = "learned", "classical"


class Best(NamedTuple):
    """A policy, and its % of the reference."""

    policy: str
    percent: float


def kind_of(registered_name: str, result: TaskResult) -> str:
    """A policy is learned if it states a training budget, and classical if it is our baseline."""
    if any(run.training for run in result.runs):
        return LEARNED
    point = plugins.registered("policies").get(registered_name)
    return CLASSICAL if point and point.module.startswith("cfenv_baselines") else ""


def percent_of(result: TaskResult, drops: int | None = None) -> float:
    """The % of the reference on the first `drops`, or on all."""
    scores = fmean(score for run in result.runs for score in run.scores[:drops])
    return 100 * scores / max(fmean(result.reference[:drops]), 1e-300)


@dataclass
class Board:
    """The results of one version of one suite."""

    suite: str
    fingerprint: str
    suite_tasks: tuple[str, ...]
    # By task, then by policy.
    results: dict[str, dict[str, TaskResult]] = field(default_factory=dict)
    # Why a result is not ranked, by task and then by policy.
    left_out: dict[str, dict[str, str]] = field(default_factory=dict)
    # What the suite's file says of it.
    description: str = ""
    # The suite's tasks, if it is at hand.
    definitions: dict[str, SuiteTask] = field(default_factory=dict)
    # The policies that are not the registered ones of their names.
    namesakes: set[str] = field(default_factory=set)

    @property
    def title(self) -> str:
        """The suite's name and version."""
        return f"{self.suite} ({self.fingerprint[:8]})"

    @cached_property
    def summaries(self) -> dict[str, dict[str, Summary]]:
        """By task in the suite's order, then by policy from the best down."""
        ranked = {}
        for task in (task for task in self.suite_tasks if task in self.results):
            rows = {policy: summarize(result) for policy, result in self.results[task].items()}
            ranked[task] = dict(sorted(rows.items(), key=lambda row: -row[1].sum_se.value))
        return ranked

    @cached_property
    def complete(self) -> dict[str, list[TaskResult]]:
        """The results of the policies that have a percentage on every task of the suite."""
        by_task = [self.results.get(task, {}) for task in self.suite_tasks]
        return {
            policy: [results[policy] for results in by_task]
            for policy in by_task[0]
            if all(policy in results for results in by_task)
            and all(rows[policy].percent is not None for rows in self.summaries.values())
        }

    @property
    def reference_label(self) -> str:
        """What the percentages of all tasks refer to."""
        labels = {self.example(task).reference_label for task in self.results}
        return labels.pop() if len(labels) == 1 else "each task's reference"

    def published(self, task: str) -> dict[str, TaskResult]:
        """By policy, what we publish on the test drops of a task with the same definition."""
        return published_on(self.definitions[task]) if task in self.definitions else {}

    def kind(self, task: str, policy: str) -> str:
        """Whether one of a task's own results is "learned", "classical", or neither."""
        return kind_of("" if policy in self.namesakes else policy, self.results[task][policy])

    def best_known(self, task: str) -> Best:
        """The best of a task's own results, of the published ones, and of its reference."""
        names = self.example(task)
        entries = [] if names.reference_knows_more else [Best(names.reference_label, 100.0)]
        for results, mark in ((self.results[task], ""), (self.published(task), ", as published")):
            entries += [Best(name + mark, percent_of(each)) for name, each in results.items()]
        return max(entries, key=lambda best: round(best.percent, 3))

    def ceiling(self, task: str) -> Best | None:
        """Under partial knowledge, the best published solver that knows everything, if it leads."""
        own = self.definitions.get(task)
        if own is None or not self.example(task).reference_knows_more:
            return None
        solvers = published_on(replace(own, task=own.task.knowing_everything())).items()
        entries = [
            Best(name, percent_of(r)) for name, r in solvers if kind_of(name, r) == CLASSICAL
        ]
        best = max([Best(own.task.reference_policy, 100.0), *entries], key=lambda b: b.percent)
        return best if best.percent > self.best_known(task).percent else None

    def example(self, task: str) -> TaskResult:
        """One of a task's results, for the names that they share."""
        return next(iter(self.results[task].values()))

    @cached_property
    def overview(self) -> Table:
        """% of the reference on each task, and its interquartile mean (IQM) over the suite."""
        means = {policy: interquartile_mean(results) for policy, results in self.complete.items()}
        policies = dict.fromkeys(policy for rows in self.summaries.values() for policy in rows)
        rows = [
            [
                Cell(policy),
                figure_cell(means.get(policy), 1),
                *(
                    figure_cell(each[policy].percent if policy in each else None, 1)._replace(
                        interval=""
                    )
                    for each in self.summaries.values()
                ),
            ]
            for policy in sorted(policies, key=lambda p: -means[p].value if p in means else 1)
        ]
        note = f"% of {self.reference_label}. IQM: the interquartile mean over the tasks, "
        note += "for those that cover all."
        failed = {p for rows in self.summaries.values() for p, row in rows.items() if row.failures}
        if failed:
            note += f" Failed on some drops, which earn nothing: {', '.join(sorted(failed))}."
        by_drops: dict[str, list[str]] = {}
        for task in self.summaries:
            by_drops.setdefault(self.example(task).drops_label, []).append(task)
        note += "".join(f" {', '.join(tasks)}: {drops}." for drops, tasks in by_drops.items())
        return Table("All tasks", note, ["policy", "IQM", *self.summaries], rows)

    def task_table(self, task: str) -> Table:
        """Every figure of one task, with 95 % intervals."""
        summaries = self.summaries[task]
        names, top = self.example(task), next(iter(summaries.values()))
        note, percent = f"{names.drops_label}.", f"% of {names.reference_label}"
        if top.percent is not None:
            best = self.best_known(task)
            note += f" Best known: {best.percent:.2f} {percent}, by {best.policy}."
        if ceiling := self.ceiling(task):
            note += f" Ceiling: {ceiling.percent:.2f} %, by {ceiling.policy} knowing everything."
        if once := [policy for policy, each in self.results[task].items() if each.is_one_training]:
            note += f" {', '.join(once)}: {ONE_TRAINING}."
        if busy := [policy for policy, each in self.results[task].items() if each.was_busy]:
            note += f" Timed on a busy machine: {', '.join(busy)}."
        for policy, reason in self.left_out.get(task, {}).items():
            note += f" {policy} is left out: {reason}."
        places = list(dict.fromkeys(name for each in summaries.values() for name in each.by_place))
        batched = any(summary.batch_time_ratio is not None for summary in summaries.values())
        rows = [
            [
                Cell(policy),
                figure_cell(summary.sum_se, 2),
                figure_cell(summary.percent, 2),
                *(figure_cell(summary.by_place.get(place), 1) for place in places),
                figure_cell(summary.gap_closed, 1),
                *(figure_cell(summary.metrics.get(heading), 1) for heading in top.metrics),
                figure_cell(summary.fifth_percentile, 3),
                time_cell(summary.time_ratio),
                *([time_cell(summary.batch_time_ratio)] if batched else []),
                Cell(str(summary.seeds), "", summary.seeds),
                Cell(str(summary.failures), "", summary.failures),
            ]
            for policy, summary in summaries.items()
        ]
        headings = [
            "policy",
            names.score_name,
            percent,
            *(f"% in {place}" for place in places),
            "gap closed %",
            *top.metrics,
            "5th-percentile SE",
        ]
        headings += ["time ratio", *(["in a batch"] if batched else []), "seeds", "failed"]
        return Table(task, note, headings, rows)

    @property
    def tables(self) -> list[Table]:
        """The overview, where there is more than one task, and then each task."""
        each = [self.task_table(task) for task in self.summaries]
        return [self.overview, *each] if len(each) > 1 else each


def boards_of(results: Iterable[Result]) -> list[Board]:
    """One board for each suite version, so that different ones are never ranked together."""
    boards: dict[tuple[str, str], Board] = {}
    suites: dict[tuple[str, str], Suite | None] = {}
    for result in results:
        key = result.suite, result.suite_fingerprint
        suites[key] = suites.get(key) or find_suite(result)
        for task, scores in result.tasks.items():
            board = boards.setdefault(key, Board(*key, result.suite_tasks))
            if result.policy in board.results.setdefault(task, {}):
                raise ValueError(
                    f"two results hold {result.policy!r} on {task} of {result.suite}: "
                    "move one away, or score it again under another --name"
                )
            board.results[task][result.policy] = scores
            if not result.is_of_registered_policy:
                board.namesakes.add(result.policy)
    for key, board in boards.items():
        _admit(board, suites[key])
    in_order = sorted(boards, key=lambda key: (configs.suite_order(key[0]), key[1]))
    return [boards[key] for key in in_order if boards[key].results]


def _admit(board: Board, suite: Suite | None) -> None:
    """Take the results that cannot be ranked off the board."""
    suite_tasks = {} if suite is None else suite.tasks
    if suite is not None:
        board.suite_tasks, board.description = tuple(suite_tasks), suite.description
        board.definitions = suite_tasks
    for task, results in list(board.results.items()):
        board.left_out[task] = reasons_to_leave_out(results, suite_tasks.get(task))
        for policy, reason in board.left_out[task].items():
            message = f"{policy} is left out of {task} in {board.suite}: {reason}. Score it again"
            warnings.warn(message, stacklevel=3)
            del results[policy]
        if not results:
            del board.results[task]
