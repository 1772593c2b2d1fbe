"""The leaderboard as one self-contained HTML page."""

import base64
from collections.abc import Sequence
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

from cfenv.benchmark.learners import Learning
from cfenv.benchmark.published import MAIN
from cfenv.benchmark.traces import Convergence
from cfenv.leaderboard.board import Board
from cfenv.leaderboard.figures import figure_of
from cfenv.leaderboard.formats import LEGEND
from cfenv.leaderboard.leads import leads_table
from cfenv.leaderboard.overview import glossary, learners_table, solvers_table, standings_table
from cfenv.leaderboard.tables import Table
from cfenv.support.figures import render

_COLUMNS = 1.7


class _Block(NamedTuple):
    """A table that folds away, with its picture."""

    table: Table
    about: str = ""
    figure: Figure | None = None


class _Section(NamedTuple):
    """What the page shows at one time."""

    name: str
    title: str
    description: str
    summary: Table | None
    blocks: list[_Block]


def _source(figure: Figure) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(render(figure, 'svg')).decode()}"


def _section(board: Board, drawn: set[tuple[str, str]]) -> _Section:
    """A task that `main-v1` has `drawn` gets no second picture, which keeps the page small."""
    blocks = []
    for task in board.summaries:
        about = board.definitions[task].task.description if task in board.definitions else ""
        key = task, board.example(task).drops_label
        figure = None if key in drawn else figure_of(board, task, "quality", _COLUMNS)
        drawn |= {key} if board.suite == MAIN else set()
        blocks.append(_Block(board.task_table(task), about, figure))
    if len(board.summaries) > 1:
        blocks.append(_Block(board.overview, "Every policy on every task"))
    if leads := leads_table(board):
        blocks.append(_Block(leads, "What learning has won, at any cost and at equal time"))
    return _Section(board.suite, board.title, board.description, standings_table(board), blocks)


def html(
    boards: list[Board], runs: Sequence[Convergence] = (), contests: Sequence[Learning] = ()
) -> str:
    """One suite at a time: its tasks at a glance, and then each one's ranking and picture."""
    drawn: set[tuple[str, str]] = set()
    sections = [_section(board, drawn) for board in boards]
    if runs:
        blocks = [_Block(solvers_table(run), "", run.plot()) for run in runs]
        about = "How quickly each gets near the best known value"
        sections.append(_Section("solvers", "Solvers", about, None, blocks))
    loader = jinja2.PackageLoader("cfenv.leaderboard")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["source"] = _source
    kinds = {p: b.kind(t, p) for b in boards for t, results in b.results.items() for p in results}
    fields = {"sections": sections, "kinds": kinds, "glossary": glossary(boards), "legend": LEGEND}
    learners = [_Block(learners_table(each), "", each.plot(_COLUMNS)) for each in contests]
    return environment.get_template("page.html").render(fields, learners=learners) + "\n"
