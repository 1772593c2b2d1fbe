"""`cfenv.table`: chosen policies on chosen tasks, for a paper."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cfenv.benchmark.admission import require_comparable
from cfenv.benchmark.published import published, results_of
from cfenv.benchmark.records import ONE_TRAINING, Estimate, Run, TaskResult
from cfenv.benchmark.results import Result, rounded_time
from cfenv.benchmark.statistics import summarize
from cfenv.leaderboard.tables import Cell, Table, time_cell
from cfenv.support.text import csv_text
from cfenv.support.validation import unknown

_FORMATS = "latex", "markdown", "csv"
_HEADINGS = "task", "policy", "score", "% of reference", "5th-percentile SE", "time"
_CSV_HEADINGS = (
    *("task", "policy", "unit", "score", "score_low", "score_high", "percent", "percent_low"),
    *("percent_high", "fifth_percentile", "time_ratio", "drops", "is_one_training", "failures"),
)


class _Row(NamedTuple):
    task: str
    policy: str
    result: TaskResult
    # A result holds the reference's scores, but only its own published one has its UEs' SE.
    has_ues: bool = True


def table(*policies: object, tasks: str | Sequence[str] = (), format: str = "markdown") -> str:
    """A table of scores with their 95 % intervals, with a row for each task's reference.

    It also gives the % of the reference, the SE that 95 % of the UEs pass, and the decision time
    over the reference's.

    Args:
        policies: results of `cfenv.evaluate`, their files or folders, or names of shipped policies.
            A name stands for its published result, so your own must be of the same suite. A dict
            gives labels.
        tasks: only these; by default all that the first result has.
        format: "markdown", "csv", or "latex", which needs the package booktabs. With graphicx
            too, a wide table shrinks to fit its column.

    Returns:
        The table's text.
    """
    if format not in _FORMATS:
        raise unknown("format", format, _FORMATS)
    names = [tasks] if isinstance(tasks, str) else list(tasks)
    results = results_of(policies, names)
    for task in set(names) - (known := {task for result in results for task in result.tasks}):
        raise unknown("task", task, known)
    rows = [row for task in names or results[0].tasks for row in _rows(task, results)]
    for policy in {result.policy for result in results} - {row.policy for row in rows}:
        raise ValueError(
            f"{policy} has no result on these tasks: leave it out, or add a task of its own"
        )
    if format == "csv":
        return csv_text([_CSV_HEADINGS, *map(_figures, rows)])
    units = {row.result.unit for row in rows}
    notes = list(dict.fromkeys(f"{row.task}: {row.result.drops_label}." for row in rows))
    if once := dict.fromkeys(row.policy for row in rows if row.result.is_one_training):
        notes.append(f"{', '.join(once)}: {ONE_TRAINING}.")
    if any(row.result.failures for row in rows):
        notes.append("A failed drop earns nothing.")
    headings = [*_HEADINGS[:2], "score" if len(units) > 1 else f"score ({rows[0].result.unit})"]
    cells = [_cells(row, with_unit=len(units) > 1) for row in rows]
    made = Table("", " ".join(notes), [*headings, *_HEADINGS[3:]], cells, 2)
    return made.latex() if format == "latex" else made.markdown()


def _rows(task: str, results: list[Result]) -> Iterable[_Row]:
    having = [result for result in results if task in result.tasks]
    require_comparable(having, task)
    first, name = having[0].tasks[task], having[0].tasks[task].reference_policy
    if first.reference_knows_more or name not in (result.policy for result in having):
        own = first.replace(runs=(Run(scores=first.reference, seconds=0),), time_ratio=1.0)
        same = (r for r in published(having[0].suite) if r.policy == name and task in r.tasks)
        ours = next((r for r in same if r.suite_fingerprint == having[0].suite_fingerprint), None)
        has_ues = ours is not None and not first.reference_knows_more
        yield _Row(
            task, first.reference_label, ours.tasks[task] if ours and has_ues else own, has_ues
        )
    for result in having:
        yield _Row(task, result.policy, result.tasks[task])


def _figures(row: _Row) -> list[object]:
    result, found = row.result, summarize(row.result)
    ends = [
        round(getattr(estimate, end), 4) if estimate else None
        for estimate in (found.score, found.percent)
        for end in ("value", "low", "high")
    ]
    fifth = found.fifth_percentile.value if row.has_ues else None
    rest = (
        rounded_time(found.time_ratio),
        result.drops_label,
        result.is_one_training,
        found.failures,
    )
    return [row.task, row.policy, result.unit, *ends, fifth, *rest]


def _cells(row: _Row, with_unit: bool) -> list[Cell]:
    def within(estimate: Estimate | None, decimals: int) -> str:
        if estimate is None:
            return "–"
        text = f"{estimate.value:.{decimals}f}"
        return text if estimate.low == estimate.high else f"{text} {estimate.margin(decimals)}"

    found = summarize(row.result)
    score = within(found.score, 2 if abs(found.score.value) >= 1 else 3)
    return [
        Cell(row.task),
        Cell(row.policy, f"({found.failures} failed)" if found.failures else ""),
        Cell(score, row.result.unit if with_unit else ""),
        Cell(within(found.percent, 1)),
        Cell(f"{found.fifth_percentile.value:.3f}" if row.has_ues else "–"),
        time_cell(found.time_ratio),
    ]
