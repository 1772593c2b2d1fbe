"""Figures for a paper. matplotlib loads with the first."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from cfenv.benchmark.results import Result, result_path
from cfenv.leaderboard.board import Board, boards_of, read_results
from cfenv.support.files import write_outputs
from cfenv.support.validation import unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ResultSource: TypeAlias = Iterable[Result] | Result | str | os.PathLike[str]


def plot_quality(results: ResultSource, task: str | None = None) -> "Figure":
    """Each policy's % of the reference, with its interval, against its decision time.

    Solvers also appear as curves, cut off early.

    Args:
        results: what `cfenv.evaluate` gave, or a folder of results.
        task: which one to draw, if the results hold several.

    Returns:
        A matplotlib figure as wide as a paper's column. Save it with its `savefig`.
    """
    from cfenv.leaderboard.plots import Plots

    board, name = _only_task(results, task)
    return Plots(board).quality(name)


def plot_ue_se(results: ResultSource, task: str | None = None) -> "Figure":
    """The distribution of the UEs' spectral efficiency (SE) under each policy, as a CDF.

    Args:
        results, task: as for `plot_quality`.

    Returns:
        A matplotlib figure as wide as a paper's column.
    """
    from cfenv.leaderboard.plots import Plots

    board, name = _only_task(results, task)
    return Plots(board).ue_distribution(name)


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
    from cfenv.leaderboard.plots import Plots
    from cfenv.support.figures import render

    results = read_results(Path(folder))
    for policy in set(policies) - (known := {result.policy for result in results}):
        raise unknown("policy", policy, known)
    chosen, contents = [each for each in results if each.policy in (policies or known)], {}
    for board, task in _tasks(chosen, tasks):
        plots, stem = Plots(board), result_path(Path(folder, "figures"), board.suite, task).stem
        figures = {"quality": plots.quality(task), "ue-se": plots.ue_distribution(task)}
        for name, figure in figures.items():
            for kind in ("pdf", "png"):
                contents[f"{stem}.{name}.{kind}"] = render(figure, kind)
    write_outputs(Path(folder, "figures"), contents, overwrite)
    return [Path(folder, "figures", name) for name in contents]


def _tasks(results: ResultSource, wanted: Sequence[str]) -> list[tuple[Board, str]]:
    if isinstance(results, str | os.PathLike):
        results = read_results(Path(results))
    boards = boards_of([results] if isinstance(results, Result) else results)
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
