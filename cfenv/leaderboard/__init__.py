"""A folder of results as tables, a page and figures."""

import os
from pathlib import Path

from cfenv.benchmark.published import MAIN, on_main
from cfenv.benchmark.results import read_results, result_files
from cfenv.benchmark.suite import load_suite
from cfenv.benchmark.traces import FOLDER, load_convergence
from cfenv.leaderboard.board import Board, boards_of
from cfenv.leaderboard.figures import plot_quality, plot_ue_se, write_figures
from cfenv.leaderboard.overview import contests_of
from cfenv.support.files import write_outputs

__all__ = ["Board", "boards_of", "plot_quality", "plot_ue_se", "write_figures", "write_leaderboard"]


def write_leaderboard(folder: str | os.PathLike[str], *, overwrite: bool = False) -> list[Board]:
    """Write a folder's ranking beside its results, in place of an earlier one.

    Args:
        folder: gets leaderboard.md, .csv, .tex and .html. Any runs of `cfenv.convergence` in it get
            a section of their own, and any learners' results are ranked first.
        overwrite: whether to replace such a file that someone else wrote or edited.

    Returns:
        One board for each suite.
    """
    from cfenv.leaderboard import formats, page

    path = Path(folder)
    results = read_results(path)
    finished = [result for result in results if not result.is_of_a_learner]
    carried = on_main(finished)
    if {task for result in carried for task in result.tasks} == load_suite(MAIN).tasks.keys():
        finished = [
            *carried,
            *(r for r in finished if r.suite_fingerprint != carried[0].suite_fingerprint),
        ]
    boards, contests = boards_of(finished), contests_of([r for r in results if r.is_of_a_learner])
    if not boards and not contests:
        raise ValueError(f"none of the results in {path} can be ranked: score them again")
    runs = [load_convergence(file) for file in result_files(path / FOLDER)]
    texts = {"csv": formats.csv(boards), "tex": formats.latex(boards, contests)}
    texts |= {
        "md": formats.markdown(boards, runs, contests),
        "html": page.html(boards, runs, contests),
    }
    contents = {f"leaderboard.{suffix}": text.encode() for suffix, text in texts.items()}
    write_outputs(path, contents, overwrite)
    return boards
