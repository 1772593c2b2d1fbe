"""The leaderboard as one self-contained HTML page."""

import base64
from collections.abc import Sequence
from typing import NamedTuple

import jinja2

from cfenv.benchmark.traces import Convergence
from cfenv.leaderboard.board import Board, Table
from cfenv.leaderboard.formats import LEGEND
from cfenv.leaderboard.leads import leads_table
from cfenv.leaderboard.overview import (
    contested,
    first_table,
    glossary,
    kinds_of,
    standings,
    standings_table,
)
from cfenv.leaderboard.picture import picture
from cfenv.leaderboard.plots import Plots
from cfenv.leaderboard.solvers import room_table, solvers_table
from cfenv.support.figures import render

_TASK_PLOTS = (
    "Quality against decision time",
    "The distribution of the users' SE",
    "The distribution of the score",
)


class _Block(NamedTuple):
    """A table that folds away, with its plots by their descriptions."""

    table: Table
    images: dict[str, bytes]
    about: str = ""
    verdict: str = ""


class _Section(NamedTuple):
    """What the page shows at one time."""

    name: str
    title: str
    description: str
    summary: Table | None
    blocks: list[_Block]


def _source(svg: bytes) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"


def html(boards: list[Board], runs: Sequence[Convergence] = ()) -> str:
    """A few tasks, a picture of all, and then one suite at a time, with tables and plots."""
    sections, kinds, rows = [], kinds_of(boards), contested(boards)
    for board in boards:
        plots, best, blocks = Plots(board), standings(board, kinds), []
        if len(board.summaries) > 1:
            profile = {"Performance profiles": plots.profile()} if board.complete else {}
            blocks.append(_Block(board.overview, profile, "Every policy on every task"))
        if leads := leads_table(board, kinds):
            blocks.append(_Block(leads, {}, "Each learned policy against its rivals"))
        if room := room_table(board):
            blocks.append(_Block(room, {}, "What a long search finds above each leader"))
        for row in best:
            images = plots.task(row.task), *plots.distributions(row.task)
            named = dict(zip(_TASK_PLOTS, images, strict=True))
            blocks.append(_Block(board.task_table(row.task), named, row.description, row.room))
        has_kinds = any(row.classical or row.learned for row in best)
        summary = standings_table(best) if has_kinds else None
        sections.append(_Section(board.suite, board.title, board.description, summary, blocks))
    if runs:
        blocks = [
            _Block(solvers_table(run), {"Convergence": render(run.plot(), "svg")}) for run in runs
        ]
        sections.append(
            _Section(
                "solvers",
                "Solvers",
                "How quickly each gets near the best known value",
                None,
                blocks,
            )
        )
    loader = jinja2.PackageLoader("cfenv.leaderboard")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["source"] = _source
    pictures = [picture(rows, upright) for upright in (False, True)] if rows else None
    page = environment.get_template("page.html").render(
        first=first_table(rows),
        sections=sections,
        pictures=pictures,
        kinds=kinds,
        glossary=glossary(boards),
        legend=LEGEND,
    )
    return page + "\n"
