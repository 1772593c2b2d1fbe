"""`cfenv.table`: chosen policies on chosen tasks, for a paper."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cfenv.benchmark.published import published_names, results_of
from cfenv.benchmark.records import ONE_TRAINING, Estimate, Run, TaskResult
from cfenv.benchmark.results import Result, rounded_time, time_text
from cfenv.benchmark.statistics import summarize
from cfenv.support.text import csv_text, latex_text, markdown_text
from cfenv.support.validation import unknown

_FORMATS = "latex", "markdown", "csv"
_HEADINGS = "task", "policy", "score", "% of reference", "5th-percentile SE", "time"


class _Row(NamedTuple):
    task: str
    policy: str
    unit: str
    score: Estimate
    percent: Estimate | None
    fifth_percentile: float | None
    time_ratio: float
    drops: str
    is_one_training: bool = False


def table(*policies: object, tasks: str | Sequence[str] = (), format: str = "markdown") -> str:
    """A table of scores with their 95 % intervals, with a row for each task's reference.

    It also gives the % of the reference, the SE that 95 % of the UEs pass, and the decision time
    over the reference's.

    Args:
        policies: results of `cfenv.evaluate`, their files, or names of shipped policies. A name
            stands for its published result, so your own must be of the same suite.
        tasks: only these; by default all that the first result has.
        format: "markdown", "csv", or "latex", which needs the package booktabs.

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
        ends = [f"{name}{end}" for name in ("score", "percent") for end in ("", "_low", "_high")]
        lines = [
            [
                *row[:3],
                *_ends(row.score),
                *_ends(row.percent),
                row.fifth_percentile,
                rounded_time(row.time_ratio),
                row.drops,
                row.is_one_training,
            ]
            for row in rows
        ]
        return csv_text([[*_Row._fields[:3], *ends, *_Row._fields[-4:]], *lines])
    units = {row.unit for row in rows}
    headings = [
        *_HEADINGS[:2],
        f"score ({', '.join(units)})" if len(units) == 1 else "score",
        *_HEADINGS[3:],
    ]
    cells = [_cells(row, len(units) > 1) for row in rows]
    notes = list(dict.fromkeys(f"{row.task}: {row.drops}." for row in rows))
    if once := dict.fromkeys(row.policy for row in rows if row.is_one_training):
        notes.append(f"{', '.join(once)}: {ONE_TRAINING}.")
    return (_latex if format == "latex" else _markdown)(headings, cells, notes)


def _rows(task: str, results: list[Result]) -> Iterable[_Row]:
    having = [result for result in results if task in result.tasks]
    if len({result.suite_fingerprint for result in having}) > 1:
        suites = ", ".join(f"{result.policy} on {result.suite}" for result in having)
        raise ValueError(
            f"the results of {task} are from other drops ({suites}): score all on one suite"
        )
    scored = [(result.policy, result.tasks[task]) for result in having]
    first = scored[0][1]
    if first.reference_knows_more or first.reference_policy not in dict(scored):
        yield _reference_row(task, having[0], first)
    for policy, result in scored:
        found = summarize(result)
        yield _Row(
            task,
            policy,
            result.unit,
            found.score,
            found.percent,
            found.fifth_percentile.value,
            found.time_ratio,
            result.drops_label,
            result.is_one_training,
        )


def _reference_row(task: str, result: Result, scored: TaskResult) -> _Row:
    """A result holds the reference's scores. Only its own published one has its UEs' SE."""
    own = summarize(scored.replace(runs=(Run(scores=scored.reference, seconds=0),)))
    fifth = None
    if not scored.reference_knows_more and scored.reference_policy in published_names(result):
        fifth = (
            results_of([result, scored.reference_policy], [task])[1]
            .tasks[task]
            .fifth_percentile.value
        )
    return _Row(
        task,
        scored.reference_label,
        scored.unit,
        own.score,
        own.percent,
        fifth,
        1.0,
        scored.drops_label,
    )


def _ends(estimate: Estimate | None) -> list[float | None]:
    return [
        round(getattr(estimate, end), 4) if estimate else None for end in ("value", "low", "high")
    ]


def _cells(row: _Row, with_unit: bool) -> list[str]:
    def within(estimate: Estimate | None, decimals: int) -> str:
        if estimate is None:
            return "–"
        text = f"{estimate.value:.{decimals}f}"
        return text if estimate.low == estimate.high else f"{text} {estimate.margin(decimals)}"

    score = within(row.score, 2 if abs(row.score.value) >= 1 else 3) + f" {row.unit}" * with_unit
    fifth = "–" if row.fifth_percentile is None else f"{row.fifth_percentile:.3f}"
    return [row.task, row.policy, score, within(row.percent, 1), fifth, time_text(row.time_ratio)]


def _markdown(headings: list[str], cells: list[list[str]], notes: list[str]) -> str:
    lines = [list(map(markdown_text, row)) for row in (headings, *cells)]
    lines.insert(1, ["---"] * 2 + ["---:"] * 4)
    body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    return f"{body}\n{markdown_text(' '.join(notes))}\n"


def _latex(headings: list[str], cells: list[list[str]], notes: list[str]) -> str:
    def line(row: list[str]) -> str:
        return " & ".join(latex_text(cell).replace("±", r"$\pm$") for cell in row) + r" \\"

    lines, task = [r"\begin{tabular}{llrrrr}", r"\toprule", line(headings)], None
    for row in cells:
        lines += [line(["", *row[1:]])] if row[0] == task else [r"\midrule", line(row)]
        task = row[0]
    lines += [
        r"\bottomrule",
        *(rf"\multicolumn{{6}}{{l}}{{\footnotesize {latex_text(n)}}} \\" for n in notes),
    ]
    return "\n".join([*lines, r"\end{tabular}"]) + "\n"
