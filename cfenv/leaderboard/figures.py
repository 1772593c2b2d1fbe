"""Figures for a paper. matplotlib loads with the first."""

import os
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from cfenv.benchmark.published import results_of
from cfenv.benchmark.results import Result, read_results, result_path
from cfenv.leaderboard.board import Board, boards_of
from cfenv.support.files import write_outputs
from cfenv.support.validation import unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ResultSource: TypeAlias = Iterable[object] | Result | str | os.PathLike[str]


def plot_quality(results: ResultSource, task: str | None = None) -> "Figure":
    """Each policy's % of the reference, with its interval, against its decision time.

    On a task that we publish, our best policies stand beside yours, with the classical front.

    Args:
        results: what `cfenv.evaluate` gave, files or folders of results, or shipped policies'
            names, alone or in a list. A dict gives them labels.
        task: which one to draw, if the results hold several.

    Returns:
        A matplotlib figure as wide as a paper's column. Save it with its `savefig`.
    """
    return figure_of(*_only_task(results, task), "quality")


def plot_ue_se(results: ResultSource, task: str | None = None) -> "Figure":
    """The distribution of the UEs' spectral efficiency (SE) under each policy, as a CDF.

    Args:
        results, task: as for `plot_quality`.

    Returns:
        A matplotlib figure as wide as a paper's column.
    """
    return figure_of(*_only_task(results, task), "ue-se")


def write_figures(
    folder: str | os.PathLike[str],
    tasks: Sequence[str] = (),
    policies: Sequence[str] = (),
    *,
    overwrite: bool = False,
) -> list[Path]:
    """Write both figures of each task as PDF and PNG, in place of earlier ones.

    Args:
        folder: holds the results. The figures go into its subfolder "figures".
        tasks, policies: only these.
        overwrite: whether to replace such a file that someone else wrote or edited.

    Returns:
        The files.
    """
    from cfenv.support.figures import render

    results = read_results(Path(folder))
    for policy in set(policies) - (known := {result.policy for result in results}):
        raise unknown("policy", policy, known)
    chosen, contents = [each for each in results if each.policy in (policies or known)], {}
    for board, task in _tasks(chosen, tasks):
        stem = result_path(Path(folder, "figures"), board.suite, task).stem
        for name in ("quality", "ue-se"):
            figure = figure_of(board, task, name)
            for kind in ("pdf", "png"):
                contents[f"{stem}.{name}.{kind}"] = render(figure, kind)
    write_outputs(Path(folder, "figures"), contents, overwrite)
    return [Path(folder, "figures", name) for name in contents]


def figure_of(board: Board, task: str, kind: str, columns: float = 1) -> "Figure":
    """A task's figure of the `kind` "quality" or "ue-se", so many `columns` wide."""
    from cfenv.leaderboard import plots
    from cfenv.support.figures import COLUMN, paper_figure

    draw = plots.draw_quality if kind == "quality" else plots.draw_ue_se
    return paper_figure(partial(draw, board, task), width=columns * COLUMN)


def _tasks(results: ResultSource, wanted: Sequence[str]) -> list[tuple[Board, str]]:
    boards = boards_of(results_of([results], wanted))
    found = [(board, task) for board in boards for task in board.summaries]
    for task in set(wanted) - (known := {task for _, task in found}):
        raise unknown("task", task, known)
    found = [(board, task) for board, task in found if task in (wanted or known)]
    if len({(board.suite, task) for board, task in found}) < len(found):
        raise ValueError("the results are from several versions of a suite: give those of one")
    return found


def _only_task(results: ResultSource, task: str | None) -> tuple[Board, str]:
    found = _tasks(results, [task] if task else [])
    if len(found) != 1:
        held = ", ".join(f"{name} of {board.suite}" for board, name in found) or "no task"
        raise ValueError(f"the results hold {held}: name one task, and give one suite's results")
    return found[0]
