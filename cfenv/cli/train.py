"""`cfenv train` and `cfenv dataset`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from cfenv.cli.common import (
    HeldOut,
    Overwrite,
    Read,
    Scheduler,
    Workers,
    assignments,
    reading_options,
)
from cfenv.datasets import write_dataset
from cfenv.io.folders import NetworkFolder, canonical_options
from cfenv.support import plugins


def train(
    agent: Annotated[str, typer.Argument(help="An agent from `cfenv list`.")],
    out: Annotated[Path, typer.Option(help="The folder for weights, logs and checkpoints.")],
    task: Annotated[str, typer.Option(help="A task's name or TOML file.")] = "lsfd-mr",
    seed: Annotated[int | None, typer.Option(min=0, help="The training seed.")] = None,
    config: Annotated[Path | None, typer.Option(help="A TOML file of hyper-parameters.")] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Change one hyper-parameter."),
    ] = None,
    overwrite: Overwrite = False,
    networks: Annotated[
        Path | None, typer.Option(help="Train on your own folder or file of networks.")
    ] = None,
    read: Read = None,
    held_out: HeldOut = None,
    device: Annotated[
        str | None, typer.Option(help="Where the network learns, such as cuda.")
    ] = None,
) -> None:
    """Train an agent. The same command resumes an interrupted run."""
    fields = assignments("--set", changes, reserved=("agent", "task", "out", "config", "overwrite"))
    own = {"networks": networks, "reading": reading_options(read) or None, "held_out": held_out}
    fields |= {
        name: value
        for name, value in ({"seed": seed, "device": device} | own).items()
        if value is not None
    }
    trainer = plugins.load("trainers", agent)
    weights = trainer(agent, task, out, config=config, overwrite=overwrite, **fields)
    suite = "" if networks is None else " --suite OTHER_NETWORKS"
    if networks and NetworkFolder(networks, canonical_options(own["reading"]), held_out).held_out:
        words = [word for pair in read or () for word in ("--read", pair)]
        words += ["--held-out", str(held_out)] if held_out else []
        suite = " " + shlex.join(["--suite", str(networks), *words])
    print(f"Saved {weights}. Score it with: cfenv evaluate {out} --task {task}{suite}")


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
    write_dataset(**locals())
    if not dry_run:
        print(f"The set is in {out}. Open it with cfenv_agents.data.Demonstrations.")
