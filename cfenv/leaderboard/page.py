"""The leaderboard as one self-contained HTML page."""

import base64

import jinja2

from cfenv.leaderboard.board import Board
from cfenv.leaderboard.formats import LEGEND
from cfenv.leaderboard.leads import leads_table
from cfenv.leaderboard.overview import glossary, kinds_of, standings
from cfenv.leaderboard.plots import Plots


def _image(svg: bytes) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"


def html(boards: list[Board]) -> str:
    """An overview of all suites, and then sortable tables, each with its plots."""
    sections, kinds = [], kinds_of(boards)
    for board in boards:
        plots = Plots(board)
        about = "Quality against decision time, and the distributions of the SE"
        blocks = [(board.task_table(t), _image(plots.task(t)[0]), about) for t in board.summaries]
        if leads := leads_table(board, kinds):
            blocks.insert(0, (leads, "", ""))
        if len(board.summaries) > 1:
            profile = _image(plots.profile()) if board.complete else ""
            blocks.insert(0, (board.overview, profile, "Performance profiles"))
        sections.append((board, standings(board, kinds), blocks))
    loader = jinja2.PackageLoader("cfenv.leaderboard")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    page = environment.get_template("page.html")
    return (
        page.render(sections=sections, kinds=kinds, glossary=glossary(boards), legend=LEGEND) + "\n"
    )
