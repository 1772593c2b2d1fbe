"""The leaderboard as Markdown, CSV and LaTeX."""

import math
from collections.abc import Sequence

from cfenv.benchmark.learners import Learning
from cfenv.benchmark.results import rounded_time
from cfenv.benchmark.traces import Convergence
from cfenv.leaderboard.board import Board
from cfenv.leaderboard.leads import leads_table
from cfenv.leaderboard.overview import learners_table, solvers_table, standings_table
from cfenv.leaderboard.tables import Table
from cfenv.support.text import csv_text, latex_text, markdown_text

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


def markdown(
    boards: list[Board], runs: Sequence[Convergence] = (), contests: Sequence[Learning] = ()
) -> str:
    """All tables. If there are several suites, all but the first one's first are folded away."""
    sections = [(b.title, [standings_table(b), leads_table(b), *b.tables]) for b in boards]
    if runs:
        sections.append(("Solvers", [*map(solvers_table, runs)]))
    parts, is_first = ["# Leaderboard\n"], True
    for table in map(learners_table, contests):
        parts.append(f"## {markdown_text(table.title)}\n\n{table.markdown()}")
    for title, tables in sections:
        parts.append(f"## {markdown_text(title)}\n")
        for table in filter(None, tables):
            parts.append(_markdown_section(table, folded=len(boards) > 1 and not is_first))
            is_first = False
    return "\n".join([*parts, f"## Reading the tables\n\n{LEGEND}\n"])


def _markdown_section(table: Table, folded: bool) -> str:
    body = table.markdown()
    if folded:
        body = f"<details><summary>Show the table</summary>\n\n{body}\n</details>\n"
    return f"### {markdown_text(table.title)}\n\n{body}"


def csv(boards: list[Board]) -> str:
    """One row for each suite, task and policy. The column sum_se holds the task's score."""
    rows = []
    for board in boards:
        for task, summaries in board.summaries.items():
            for policy, summary in summaries.items():
                row: dict[str, object] = {"suite": board.suite, "fingerprint": board.fingerprint}
                row |= {"task": task, "policy": policy}
                for name in ("sum_se", "percent", "gap_closed", "fifth_percentile"):
                    for end, field in (("", "value"), ("_low", "low"), ("_high", "high")):
                        row[name + end] = getattr(getattr(summary, name), field, None)
                result, batch = board.results[task][policy], summary.batch_time_ratio
                row |= {"time_ratio": rounded_time(summary.time_ratio), "seeds": summary.seeds}
                row |= {"failures": summary.failures, "score": result.score_name}
                row |= {"reference": result.reference_policy}
                row |= {"batch_time_ratio": batch and rounded_time(batch)}
                row |= {name: each.value for name, each in summary.metrics.items()}
                row |= {f"percent_in_{k}": v and v.value for k, v in summary.by_place.items()}
                rows.append(row)
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    return csv_text([headings, *([_rounded(row.get(key)) for key in headings] for row in rows)])


def _rounded(value: object) -> object:
    if not isinstance(value, float):
        return value
    return round(value, 4) if math.isfinite(value) else None


def latex(boards: list[Board], contests: Sequence[Learning] = ()) -> str:
    """One table for each suite, to `\\input` in a paper."""
    parts = ["% Needs \\usepackage{booktabs,graphicx}.\n"]
    tables = [(table.title, table) for table in map(learners_table, contests)]
    for caption, table in tables + [
        (f"{b.title}, {b.tables[0].title}", b.tables[0]) for b in boards
    ]:
        parts.append("\\begin{table*}\n\\centering\\footnotesize\n")
        parts += [f"\\caption{{{latex_text(caption)}}}\n", table.latex(), "\\end{table*}\n"]
    return "".join(parts)
