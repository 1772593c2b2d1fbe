"""The leaderboard as Markdown, CSV and LaTeX. Names from result files stay plain text in each."""

import csv as csv_format
import io
import math
from collections.abc import Sequence

from cfenv.benchmark.results import rounded_time
from cfenv.benchmark.traces import Convergence
from cfenv.leaderboard.board import Board, Cell, Table
from cfenv.leaderboard.leads import leads_table
from cfenv.leaderboard.overview import contested, first_table, kinds_of
from cfenv.leaderboard.solvers import room_table, solvers_table
from cfenv.support.text import latex_text, markdown_text, one_line, spreadsheet_text

LEGEND = (
    "SE is spectral efficiency in bit/s/Hz, and its sum is weighted. Brackets are 95 % "
    "intervals over drops and training seeds; with one seed, they hold for those weights alone. "
    "The gap runs from no precoding (0) to "
    "the reference (100), and is left out where it is under 2 %. "
    "The time ratio is the median decision time over the reference's in the "
    "same run, on one core; “in a batch” is that ratio when the policy gets many "
    "observations at once. Times move by about a fifth between runs, and are rounded to steps of "
    "that size. A failed drop scores zero."
)


def _markdown_cell(cell: Cell) -> str:
    return markdown_text(cell.text) if cell.key is None else str(cell)


def _markdown_table(table: Table, folded: bool = False) -> list[str]:
    rows = [
        [markdown_text(heading) for heading in table.headings],
        ["---", *["---:"] * (len(table.headings) - 1)],
        *(list(map(_markdown_cell, row)) for row in table.rows),
    ]
    body = [markdown_text(table.note), "", *(f"| {' | '.join(row)} |" for row in rows)]
    if folded:
        body = ["<details><summary>Show the table</summary>", "", *body, "", "</details>"]
    return ["", f"### {markdown_text(table.title)}", "", *body]


def markdown(boards: list[Board], runs: Sequence[Convergence] = ()) -> str:
    """All tables. If they are many, a few tasks come first, and each suite shows only one."""
    lines, kinds, rows = ["# Leaderboard"], kinds_of(boards), contested(boards)
    if first := first_table(rows):
        lines += _markdown_table(first)[2:]
    if rows:
        lines += ["", "![The best learned policy's lead on each task](leaderboard.svg)"]
    lines += ["", LEGEND]
    sections = [(b.title, [*b.tables, leads_table(b, kinds), room_table(b)]) for b in boards]
    for title, tables in sections + [("Solvers", [*map(solvers_table, runs)])] * bool(runs):
        lines += ["", f"## {markdown_text(title)}"]
        for place, table in enumerate(filter(None, tables)):
            lines += _markdown_table(table, folded=bool(first and place))
    return "\n".join(lines) + "\n"


def _rounded(numbers: list[float | None]) -> list[float | str]:
    return ["" if number is None or math.isinf(number) else round(number, 4) for number in numbers]


def csv(boards: list[Board]) -> str:
    """One row for each suite, task and policy. The column sum_se holds the task's score."""
    estimates = ("sum_se", "percent", "gap_closed", "fifth_percentile")
    plain = ("time_ratio", "seeds", "failures")
    out = io.StringIO()
    writer = csv_format.writer(out, lineterminator="\n", quoting=csv_format.QUOTE_NONNUMERIC)
    columns = [name + end for name in estimates for end in ("", "_low", "_high")]
    metrics = list(
        dict.fromkeys(m for b in boards for t in b.results for m in b.example(t).runs[0].metrics)
    )
    labels = ["score", "reference", *map(spreadsheet_text, metrics), "batch_time_ratio"]
    places = sorted(
        {p for b in boards for t in b.results.values() for r in t.values() for p in r.places}
    )
    labels += [f"percent_in_{one_line(place)}" for place in places]
    writer.writerow(["suite", "fingerprint", "task", "policy", *columns, *plain, *labels])
    for board in boards:
        for task, summaries in board.summaries.items():
            for policy, summary in summaries.items():
                names = map(spreadsheet_text, (board.suite, board.fingerprint, task, policy))
                numbers = [
                    getattr(getattr(summary, name), end, None)
                    for name in estimates
                    for end in ("value", "low", "high")
                ] + [rounded_time(summary.time_ratio), summary.seeds, summary.failures]
                result = board.results[task][policy]
                meaning = map(spreadsheet_text, (result.score_name, result.reference_policy))
                further = [getattr(summary.metrics.get(name), "value", None) for name in metrics]
                further.append(summary.batch_time_ratio and rounded_time(summary.batch_time_ratio))
                further += [getattr(summary.by_place.get(p), "value", None) for p in places]
                writer.writerow([*names, *_rounded(numbers), *meaning, *_rounded(further)])
    return out.getvalue()


def _latex_cell(cell: Cell) -> str:
    return latex_text(cell.text) + (rf" {{\tiny {cell.interval}}}" if cell.interval else "")


def latex(boards: list[Board]) -> str:
    """One table for each suite, to `\\input` in a paper."""
    lines = [r"% Needs \usepackage{booktabs}."]
    for board in boards:
        table = board.tables[0]
        lines += [
            r"\begin{table*}",
            r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
            rf"\caption{{{latex_text(f'{board.title}, {table.title}. {table.note}')}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(table.headings) - 1)}}}",
            r"\toprule",
            " & ".join(map(latex_text, table.headings)) + r" \\",
            r"\midrule",
            *(" & ".join(map(_latex_cell, row)) + r" \\" for row in table.rows),
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{table*}",
        ]
    return "\n".join(lines) + "\n"
