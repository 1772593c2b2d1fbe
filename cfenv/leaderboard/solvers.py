"""The optimiser's view: how solvers converge, and how much is left above each task's leader."""

import numpy as np

from cfenv.benchmark.best_known import SOLVED, best_known
from cfenv.benchmark.traces import Convergence
from cfenv.leaderboard.board import Board, Cell, Table

_ENOUGH_STARTS = 16
_ROOM_NOTE = (
    "A long search from many starts ran on the first test drops. The room is how far it ends above "
    "the task's leader on those drops, in points of the reference. The share of starts that "
    "reached the best value says how hard that is to find."
)


def solvers_table(run: Convergence) -> Table:
    """One run of `cfenv.convergence`."""
    headings, *rows = run.table
    note = f"{run.drops_label}. Gaps are to the best known {run.label}, and figures are medians."
    return Table(
        f"Solvers on {run.task}",
        note,
        headings,
        [[Cell(row[0]), *map(_number, row[1:])] for row in rows],
    )


def _number(text: str) -> Cell:
    return Cell(text) if text == "–" else Cell(text, "", float(text.removesuffix(" %")))


def room_table(board: Board) -> Table | None:
    """One row for each of a board's tasks that has a stored search."""
    rows = []
    for task, summaries in board.summaries.items():
        leader, found = next(iter(summaries)), best_known(task)
        if found is None or (room := found.room_above(board.results[task][leader])) is None:
            continue
        is_thorough = found.is_optimum or found.starts >= _ENOUGH_STARTS
        verdict = "solved in practice" if is_thorough else "a few starts found no more"
        verdict = "room is left" if room >= SOLVED else verdict
        verdict = f"{verdict}; the optimum is known" if found.is_optimum else verdict
        reached = 100 * float(np.mean(found.reached)) / found.starts
        counts = map(_number, (str(len(found.values)), str(found.starts), f"{reached:.0f} %"))
        rows.append(
            [Cell(task), Cell(leader), Cell(f"{room:.2f}", "", room), *counts, Cell(verdict)]
        )
    headings = ["task", "leader", "room", "drops", "starts", "reached", "verdict"]
    return Table("How much is left", _ROOM_NOTE, headings, rows) if rows else None
