"""`cfenv evaluate`, `cfenv compare`, `cfenv verify`, `cfenv leaderboard` and `cfenv figures`."""

import shlex
import sys
import textwrap
import warnings
from pathlib import Path
from typing import Annotated

import typer

from cfenv import benchmark
from cfenv.benchmark.cautions import FailedDrops
from cfenv.benchmark.results import MAX_BYTES, read_results, result_files
from cfenv.benchmark.time_limit import DEFAULT_SECONDS
from cfenv.benchmark.verification import Report
from cfenv.cli.common import (
    AsSeeds,
    HeldOut,
    Overwrite,
    Read,
    Scheduler,
    Workers,
    print_table,
    reading_options,
)
from cfenv.leaderboard import Board, boards_of, write_figures, write_leaderboard
from cfenv.leaderboard.overview import brief_table, contests_of
from cfenv.leaderboard.tables import Table
from cfenv.support.files import check_file
from cfenv.support.registry import register_module

_FAILURES_SHOWN = 3
Modules = Annotated[
    list[str] | None, typer.Option(help="A module that you trust, which defines a task's parts.")
]


def evaluate(
    policies: Annotated[
        list[str],
        typer.Argument(help="Names, runs, SB3 .zip files, module:callable or module:factory=FILE."),
    ],
    suite: Annotated[
        str | None,
        typer.Option(help="A suite's name or TOML file, or a folder of networks. Default: quick."),
    ] = None,
    task: Annotated[list[str] | None, typer.Option(help="Only this task; may be repeated.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="A folder for the results, which lets a run resume.")
    ] = None,
    name: Annotated[str | None, typer.Option(help="The name on the leaderboard.")] = None,
    as_seeds: AsSeeds = False,
    training_rewards: Annotated[
        int | None, typer.Option(min=0, help="How many rewards one seed's training used.")
    ] = None,
    training_seconds: Annotated[float | None, typer.Option(min=0, help="How long it took.")] = None,
    training_note: Annotated[str | None, typer.Option(help="On what hardware, and so on.")] = None,
    keep_actions: Annotated[
        bool, typer.Option("--keep-actions", help="Store the actions for `cfenv verify`.")
    ] = False,
    time_limit: Annotated[
        float, typer.Option(help="The seconds after which a decision is interrupted and fails.")
    ] = DEFAULT_SECONDS,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    read: Read = None,
    held_out: HeldOut = None,
    split: Annotated[
        str | None, typer.Option(help="validation, on which to choose settings, or test.")
    ] = None,
    drops: Annotated[int | None, typer.Option(min=1, help="How many, if not the suite's.")] = None,
    quiet: Annotated[
        bool, typer.Option("--quiet", help="Print only warnings and errors. It needs --out.")
    ] = False,
) -> None:
    """Score policies against I-WMMSE on held-out drops."""
    budget = benchmark.TrainingBudget(
        rewards=training_rewards, seconds=training_seconds, note=training_note
    )
    if out is None and quiet:
        raise ValueError("--quiet is given without --out, so no score would be seen: add --out DIR")
    if out is None:
        print("Without --out DIR, nothing is saved and the run cannot resume.", file=sys.stderr)
    warnings.simplefilter("ignore", FailedDrops)  # They are listed in full below.
    results = benchmark.evaluate(
        *policies,
        suite=suite,
        tasks=task or (),
        out=out,
        name=name,
        as_seeds=as_seeds,
        training=None if budget == benchmark.TrainingBudget() else budget,
        keep_actions=keep_actions,
        workers=workers,
        scheduler=scheduler,
        overwrite=overwrite,
        time_limit=time_limit,
        reading=reading_options(read),
        held_out=held_out,
        split=split,
        drops=drops,
        progress=not quiet,
        curves=out is not None,  # The tables below do not show them.
        command=shlex.join(["cfenv", *sys.argv[1:]]),
    )
    if not quiet:
        _print_results(results, out)
    if [line for result in results for line in _report_failures(result)]:
        raise typer.Exit(1)


def _print_results(results: list[benchmark.Result], out: Path | None) -> None:
    for board in boards_of(results):
        for each in board.summaries:
            _print(board, board.task_table(each))
    for result in results:
        if result.not_covered:
            print(f"{result.policy} does not cover {', '.join(result.not_covered)}.")
    if out is not None:
        print(f"The results are in {out}.")


def _report_failures(result: benchmark.Result) -> list[str]:
    lines = []
    for task, scores in result.tasks.items():
        failures = scores.failures
        for failure in failures[:_FAILURES_SHOWN]:
            lines.append(f"{result.policy} failed on {task}, drop {failure.drop}: {failure.error}")
        if len(failures) > _FAILURES_SHOWN:
            lines.append(f"{result.policy} failed on {len(failures)} drops of {task} in all")
    for line in lines:
        print(f"error: {line}", file=sys.stderr)
    return lines


def compare(
    first: Annotated[str, typer.Argument(help="A result file, or a shipped policy's name.")],
    second: Annotated[str, typer.Argument(help="Another, of the same suite.")],
) -> None:
    """Give the paired difference of two policies' scores, with its 95 % interval."""
    comparison = benchmark.compare(first, second)
    headings, *rows = comparison.rows
    print_table(f"{comparison.first} minus {comparison.second}", headings, rows)


def verify(
    results: Annotated[list[Path], typer.Argument(help="Result files, or folders of them.")],
    suite: Annotated[str | None, typer.Option(help="Where a private suite is now.")] = None,
    all_drops: Annotated[
        bool, typer.Option("--all-drops/--sample", help="A sample is quick, but cannot confirm.")
    ] = True,
    workers: Workers = 1,
    module: Modules = None,
) -> None:
    """Score results again. It exits with 0 if confirmed, 1 if wrong, and 3 if not checkable."""
    for name in module or ():
        register_module(name)
    statuses = set()
    for path in [path for given in results for path in result_files(given) or [given]]:
        check_file(path, MAX_BYTES)
        try:
            report = benchmark.examine(
                path, suite, all_drops=all_drops, workers=workers, need_actions=False
            )
        except (ValueError, ImportError) as error:
            report = Report(unchecked=f"{error}. If it needs parts of yours, add --module")
        statuses.add(report.status)
        verdicts = {
            "confirmed": "confirmed: verified",
            "not checkable": f"not checkable: {report.unchecked}",
            "wrong": "wrong: it does not match a new scoring",
        }
        print(f"{path}: {verdicts[report.status]}")
        print("".join(f"  {line}\n" for line in report.faults + report.limits), end="", flush=True)
    raise typer.Exit(1 if "wrong" in statuses else 3 if "not checkable" in statuses else 0)


def leaderboard(
    folder: Annotated[Path, typer.Argument(help="A folder of results.")],
    brief: Annotated[
        bool, typer.Option("--brief", help="Print only the winners of each task.")
    ] = False,
    module: Modules = None,
    overwrite: Overwrite = False,
) -> None:
    """Rank results, and write the ranking beside them as Markdown, CSV, LaTeX and HTML."""
    for name in module or ():
        register_module(name)
    boards = write_leaderboard(folder, overwrite=overwrite)
    for run in contests_of([each for each in read_results(folder) if each.is_of_a_learner]):
        print_table("Learners", run.table[0], run.table[1:], 2, run.drops_label)
    if brief:
        table = brief_table(boards)
        print_table(table.title, table.headings, [list(map(str, row)) for row in table.rows], 4)
        print(textwrap.fill(table.note, 80))
    else:
        for board in boards:
            _print(board, board.tables[0])
    print(f"Wrote {folder / 'leaderboard.html'}, and .md, .csv and .tex beside it.")


def figures(
    folder: Annotated[Path, typer.Argument(help="A folder of results.")],
    task: Annotated[list[str] | None, typer.Option(help="Only this task; may be repeated.")] = None,
    policy: Annotated[list[str] | None, typer.Option(help="Only this policy; likewise.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw quality against time, and the UEs' SE, as PDF and PNG files for a paper."""
    paths = write_figures(folder, task or (), policy or (), overwrite=overwrite)
    print(f"Wrote {len(paths)} files into {folder / 'figures'}.")


def _print(board: Board, table: Table) -> None:
    # Only the headline figure keeps its interval, so that a table fits a terminal.
    rows = [
        [
            str(cell) if heading == "IQM" or heading.startswith("% of ") else cell.text
            for heading, cell in zip(table.headings, row, strict=True)
        ]
        for row in table.rows
    ]
    print_table(f"{board.suite}: {table.title}", table.headings, rows, note=table.note)
