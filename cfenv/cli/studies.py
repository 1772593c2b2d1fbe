"""`cfenv evaluate-learner`, `cfenv convergence`, `cfenv sweep` and `cfenv table`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from cfenv.benchmark import learning, sweeps, tracing
from cfenv.cli.common import (
    AsSeeds,
    Overwrite,
    Scheduler,
    Workers,
    assignments,
    parsed,
    print_table,
)
from cfenv.leaderboard import paper_table

TaskName = Annotated[str, typer.Option(help="A task's name or TOML file.")]
Split = Annotated[str, typer.Option(help="validation, or test for a final figure.")]
Out = Annotated[Path | None, typer.Option(help="A folder for the files, which lets a run resume.")]


def evaluate_learner(
    learners: Annotated[list[str], typer.Argument(help="Shipped learners, or module:function.")],
    suite: Annotated[
        str | None,
        typer.Option(help="learning-v1 plays the test drops; by default, validation drops."),
    ] = None,
    task: Annotated[list[str] | None, typer.Option(help="Only this task; may be repeated.")] = None,
    budget: Annotated[
        list[int] | None, typer.Option(help="A number of rewards; may be repeated.")
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, help="How many training seeds.")] = learning.SEEDS,
    name: Annotated[str | None, typer.Option(help="The name on the leaderboard.")] = None,
    drops: Annotated[int | None, typer.Option(min=1, help="How many, if not the suite's.")] = None,
    keep_actions: Annotated[
        bool, typer.Option("--keep-actions", help="Store the actions for `cfenv verify`.")
    ] = False,
    out: Out = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Train learners on budgets of rewards, and rank them. With --out, the command resumes."""
    options = {
        key: v for key, v in locals().items() if key not in ("learners", "task", "budget", "name")
    }
    if name is not None and len(learners) > 1:
        raise ValueError(f"--name is {name!r} for {len(learners)} learners: give one learner")
    run = learning.evaluate_learner(
        *([{name: learners[0]}] if name else learners),
        tasks=task or (),
        budgets=budget or learning.BUDGETS,
        command=shlex.join(["cfenv", *sys.argv[1:]]),
        **options,
    )
    print_table("Learners", run.table[0], run.table[1:], text_columns=2, note=run.drops_label)
    raise typer.Exit(1 if any(t.failures for r in run.results for t in r.tasks.values()) else 0)


def convergence(
    solvers: Annotated[list[str], typer.Argument(help="Registered names, or module:generator.")],
    task: TaskName = "lsfd-mr",
    drops: Annotated[int | None, typer.Option(min=1, help="How many; 50 by default.")] = None,
    split: Split = "validation",
    out: Out = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Run solvers iterate by iterate. `cfenv leaderboard` then draws the runs in --out."""
    options = dict(locals())
    run = tracing.convergence(*options.pop("solvers"), **options)
    print_table(f"Solvers on {run.task}", run.table[0], run.table[1:], note=run.drops_label)
    raise typer.Exit(1 if run.failures else 0)


def sweep(
    policies: Annotated[list[str], typer.Argument(help="What `cfenv evaluate` takes.")],
    over: Annotated[
        list[str], typer.Option(metavar="FIELD=A,B,C", help="A field's values; one or two fields.")
    ],
    task: TaskName = "lsfd-mr",
    drops: Annotated[int | None, typer.Option(min=1, help="At each point; 100 by default.")] = None,
    split: Split = "validation",
    out: Out = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    as_seeds: AsSeeds = False,
) -> None:
    """Score policies over one or two fields of a task. --out gets a CSV file and a figure."""
    options = dict(locals())
    if len(texts := assignments("--over", over, parse=False)) < len(over):
        raise ValueError("--over names a field twice: give all its values at once")
    lists = {field: text.strip("[]").split(",") for field, text in texts.items()}
    options["over"] = {field: list(map(parsed, each)) for field, each in lists.items()}
    swept = sweeps.sweep(*options.pop("policies"), **options)
    print_table(f"Sweep of {task}", swept.table[0], swept.table[1:])
    raise typer.Exit(1 if any(row["failures"] for row in swept.rows) else 0)


def table(
    policies: Annotated[
        list[str], typer.Argument(help="Result files, or shipped policies' names.")
    ],
    task: Annotated[list[str] | None, typer.Option(help="Only this task; may be repeated.")] = None,
    format: Annotated[str, typer.Option(help="markdown, latex or csv.")] = "markdown",
) -> None:
    """Print a table of scores for a paper."""
    print(paper_table.table(*policies, tasks=task or (), format=format), end="")
