"""Results ranked within each suite version, as tables that every format shares."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from cfenv.benchmark.consistency import TOLERANCE
from cfenv.benchmark.records import ONE_TRAINING, Estimate, TaskResult
from cfenv.benchmark.results import Result, estimate_text, load_result, time_text
from cfenv.benchmark.statistics import Summary, interquartile_mean, summarize
from cfenv.benchmark.suite import Suite
from cfenv.leaderboard.admission import find_suite, reasons_to_leave_out
from cfenv.support import configs


class Cell(NamedTuple):
    """A table entry: its text, its interval's text, and the number that it sorts by."""

    text: str
    interval: str = ""
    key: float | None = None

    def __str__(self) -> str:
        return f"{self.text} {self.interval}".strip()


class Table(NamedTuple):
    """Rows whose first cell is a policy's name."""

    title: str
    note: str
    headings: list[str]
    rows: list[list[Cell]]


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
    # What the suite's file says of the suite, and of each task.
    description: str = ""
    task_descriptions: dict[str, str] = field(default_factory=dict)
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
                _cell(means.get(policy), 1),
                *(
                    _cell(each[policy].percent if policy in each else None, 1)._replace(interval="")
                    for each in self.summaries.values()
                ),
            ]
            for policy in sorted(policies, key=lambda p: -means[p].value if p in means else 1)
        ]
        note = f"% of {self.reference_label}. IQM: the interquartile mean over the tasks, "
        note += "for those that cover all."
        by_drops: dict[str, list[str]] = {}
        for task in self.summaries:
            by_drops.setdefault(self.example(task).drops_label, []).append(task)
        note += "".join(f" {', '.join(tasks)}: {drops}." for drops, tasks in by_drops.items())
        return Table("All tasks", note, ["policy", "IQM", *self.summaries], rows)

    def task_table(self, task: str) -> Table:
        """Every figure of one task, with 95 % intervals."""
        summaries = self.summaries[task]
        best, top = next(iter(summaries.items()))
        names = self.example(task)
        drops, percent = names.drops_label, f"% of {names.reference_label}"
        value, share = top.score.value, top.percent and top.percent.value
        if (reference := fmean(names.reference)) > value + TOLERANCE:
            best, value, share = names.reference_label, reference, share is not None and 100
        shown = f", {share:.2f} {percent}" if share else ""
        note = f"{drops}. Best known: {value:.3f} {names.unit}{shown}, by {best}."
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
                _cell(summary.sum_se, 2),
                _cell(summary.percent, 2),
                *(_cell(summary.by_place.get(place), 1) for place in places),
                _cell(summary.gap_closed, 1),
                *(_cell(summary.metrics.get(heading), 1) for heading in top.metrics),
                _cell(summary.fifth_percentile, 3),
                _time_cell(summary.time_ratio),
                *[_time_cell(summary.batch_time_ratio)] * batched,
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
        headings += ["time ratio", *["in a batch"] * batched, "seeds", "failed"]
        return Table(task, note, headings, rows)

    @property
    def tables(self) -> list[Table]:
        """The overview, where there is more than one task, and then each task."""
        each = [self.task_table(task) for task in self.summaries]
        return [self.overview, *each] if len(each) > 1 else each


def _cell(estimate: Estimate | None, decimals: int) -> Cell:
    value, _, interval = estimate_text(estimate, decimals).partition(" ")
    return Cell(value, interval, None if estimate is None else estimate.value)


def _time_cell(ratio: float | None) -> Cell:
    if ratio is None:
        return Cell("–")
    return Cell(time_text(ratio), "", ratio)


def result_files(folder: Path) -> list[Path]:
    """The result files in a folder."""
    return sorted(path for path in folder.glob("*.json") if not path.name.startswith("."))


def read_results(folder: Path) -> list[Result]:
    """The results in a folder."""
    files = result_files(folder)
    if not files:
        raise ValueError(f"{folder} holds no results: run `cfenv evaluate POLICY --out {folder}`")
    return [load_result(path) for path in files]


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
            board.namesakes |= set() if result.is_of_registered_policy else {result.policy}
    for key, board in boards.items():
        _admit(board, suites[key])
    in_order = sorted(boards, key=lambda key: (configs.suite_order(key[0]), key[1]))
    return [boards[key] for key in in_order if boards[key].results]


def _admit(board: Board, suite: Suite | None) -> None:
    """Take the results that cannot be ranked off the board."""
    suite_tasks = {} if suite is None else suite.tasks
    if suite is not None:
        board.suite_tasks, board.description = tuple(suite_tasks), suite.description
        board.task_descriptions = {
            name: suite_task.task.description for name, suite_task in suite_tasks.items()
        }
    for task, results in list(board.results.items()):
        board.left_out[task] = reasons_to_leave_out(results, suite_tasks.get(task))
        for policy, reason in board.left_out[task].items():
            message = f"{policy} is left out of {task} in {board.suite}: {reason}. Score it again"
            warnings.warn(message, stacklevel=3)
            del results[policy]
        if not results:
            del board.results[task]
