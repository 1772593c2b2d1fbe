"""Suites: which tasks are scored, on how many drops, and the proof that the drops are the same."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, cast

import numpy as np
from pydantic import Field

from cfenv import configs
from cfenv.arrays import Array
from cfenv.benchmark.drops import Drop, Split
from cfenv.envs.task import Task, load_task
from cfenv.io.folders import NetworkFolder
from cfenv.validation import Count, Real, Settings, unknown

# Observations are single precision, and processors round differently.
FINGERPRINT_TOLERANCE = 1e-4
MAX_DROPS = 100_000
CUSTOM = "custom"
_CUSTOM_DROPS = 50


class _PartTable(Settings):
    config: str | None = None
    networks: str | None = None
    drops: Annotated[Count, Field(le=MAX_DROPS)] | None = None
    scoring_samples: Count = 2048
    fingerprint: tuple[Real, ...] = ()


class _SuiteTable(Settings):
    description: str = ""
    split: Literal["test", "quick"] = "test"
    tasks: Annotated[dict[str, _PartTable], Field(min_length=1)]


@dataclass(frozen=True)
class Part:
    """One task of a suite."""

    task: Task
    split: Split
    drops: int
    scoring_samples: int
    fingerprint: tuple[float, ...] = ()

    def drop(self, index: int) -> Drop:
        """One of the drops."""
        return Drop(self.task, self.split, index, self.scoring_samples)

    def measure_fingerprint(self) -> list[float]:
        """For the first and the last drop: a projection of the observation, and a score."""
        numbers = []
        for index in (0, self.drops - 1):
            drop = self.drop(index)
            observation = cast(Array, drop.observation("flat"))
            projection = observation @ np.cos(np.arange(len(observation)))
            numbers += [float(projection), drop.score(np.zeros(self.task.action_size))[0]]
        return numbers

    def definition(self) -> dict[str, Any]:
        """All that the scores depend on. Defaults stay out, so new fields change nothing."""
        ignored = {"description", "networks", "observation"}
        fields = self.task.model_dump(exclude_defaults=True, exclude=ignored)
        if self.task.networks is not None:
            fields["networks"] = NetworkFolder(self.task.networks).digest()
        return {**vars(self), "task": fields}


@dataclass(frozen=True)
class Suite:
    """Named tasks with their drops. `source` is what `load_suite` opens it from."""

    name: str
    source: str
    parts: dict[str, Part]

    @property
    def fingerprint(self) -> str:
        """A hash of the whole definition. Only results with equal ones are compared."""
        definition = {name: part.definition() for name, part in self.parts.items()}
        return hashlib.sha256(json.dumps(definition, sort_keys=True).encode()).hexdigest()[:16]

    def select(self, tasks: Sequence[str] = ()) -> dict[str, Part]:
        """The parts named, or all, once their drops match the stored fingerprints."""
        for name in tasks:
            if name not in self.parts:
                raise unknown(f"task of suite {self.name}:", name, self.parts)
        chosen = {name: part for name, part in self.parts.items() if not tasks or name in tasks}
        for name, part in chosen.items():
            measured = part.measure_fingerprint() if part.fingerprint else []
            if len(measured) != len(part.fingerprint) or not np.allclose(
                measured, part.fingerprint, rtol=0, atol=FINGERPRINT_TOLERANCE
            ):
                raise ValueError(
                    f"the drops of {name} in {self.name} have the fingerprint {measured}, not "
                    f"{list(part.fingerprint)}, so scores would not be comparable: undo edits to "
                    f"the task, or try another NumPy than {np.__version__}"
                )
        return chosen


def load_suite(source: str | os.PathLike[str] | None = None, tasks: Sequence[str] = ()) -> Suite:
    """A suite from its name, its TOML file, or a folder of networks.

    A folder is played under `tasks`, by default "lsfd-mr". Without a source this gives `quick`,
    or a small suite of `tasks` if `quick` lacks any of them.
    """
    if source is None:
        quick = load_suite("quick")
        return quick if set(tasks) <= quick.parts.keys() else load_suite(CUSTOM, tasks)
    text = os.fspath(source)
    if text == CUSTOM:
        table = _SuiteTable(split="quick", tasks={name: _PartTable() for name in tasks})
        return _build(CUSTOM, text, table, Path())
    if text not in configs.names("suites") and Path(text).is_dir():
        table = _SuiteTable(
            tasks={name: _PartTable(networks=text) for name in tasks or ["lsfd-mr"]}
        )
        return _build(Path(text).resolve().name, text, table, Path())
    path = configs.find("suites", text)
    try:
        return _build(path.stem, text, _SuiteTable(**configs.read(path)), path.parent)
    except ValueError as error:
        raise ValueError(error if str(path) in str(error) else f"{path}: {error}") from None


def _build(name: str, source: str, table: _SuiteTable, folder: Path) -> Suite:
    parts = {}
    for task_name, entry in table.tasks.items():
        config = entry.config or task_name
        changes = {} if entry.networks is None else {"networks": folder / entry.networks}
        # A benchmark decision is one step on a new drop.
        task = load_task(
            folder / config if config.lower().endswith(".toml") else config,
            episode_length=1,
            **changes,
        )
        split: Split = table.split
        drops = entry.drops or _CUSTOM_DROPS
        if task.networks is not None:
            files = len(NetworkFolder(task.networks))
            split, drops = "test", entry.drops or files
            if drops > files:
                raise ValueError(f"drops is {drops}: give at most the {files} in {task.networks}")
        parts[task_name] = Part(task, split, drops, entry.scoring_samples, entry.fingerprint)
    return Suite(name, source, parts)
