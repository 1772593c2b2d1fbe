"""`cfenv dataset`."""

from pathlib import Path
from typing import Annotated

import typer

from cfenv.cli.options import Overwrite, Scheduler, Workers
from cfenv.datasets import write_dataset


def dataset(
    out: Annotated[Path, typer.Option(help="The folder for the shards.")],
    task: Annotated[str, typer.Option(help="A one-step task's name or TOML file.")] = "lsfd-mr",
    drops: Annotated[int, typer.Option(min=1, help="How many examples.")] = 1_000_000,
    policy: Annotated[
        str | None, typer.Option(help="What chooses the actions; the reference by default.")
    ] = None,
    observation: Annotated[
        str, typer.Option(help="The kind to store: full, flat, compact or flat-compact.")
    ] = "full",
    first_seed: Annotated[int, typer.Option(min=0, help="The seed of the first drop.")] = 0,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only state the rate and the size on disk.")
    ] = False,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a supervised training set. The same command resumes an interrupted run."""
    write_dataset(
        out,
        task,
        drops,
        policy=policy,
        observation=observation,
        first_seed=first_seed,
        workers=workers,
        scheduler=scheduler,
        overwrite=overwrite,
        dry_run=dry_run,
    )
    if not dry_run:
        print(f"The set is in {out}. Open it with cfenv_agents.data.Demonstrations.")
