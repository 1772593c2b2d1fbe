"""Suites: which tasks are scored, on how many drops, and the proof that the drops are the same."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, cast

import numpy as np
from pydantic import Field

from cfenv import parts
from cfenv.benchmark.drops import Drop, Split
from cfenv.benchmark.exposure import without_test_networks
from cfenv.benchmark.rollouts import replay
from cfenv.disk import configs
from cfenv.episodes.task import Task, load_task
from cfenv.io.folders import NetworkFolder, canonical_options
from cfenv.io.networks import ALL_SUFFIXES
from cfenv.parts import PartName
from cfenv.support.arrays import Array
from cfenv.support.validation import Count, Real, Settings, unknown

# Observations are single precision, and processors round differently.
FINGERPRINT_TOLERANCE = 1e-4
MAX_DROPS = 100_000
# A policy's cheaper versions are scored on this share of the drops, and on at least a job's.
CURVE_SHARE = 0.25
CUSTOM = "custom"
_CUSTOM_DROPS = 50
# In a suite's source, any options follow this mark as JSON.
_OPTIONS_MARK = "?"
_WARM_UP_SAMPLES = 16


class _TaskTable(Settings):
    config: str | None = None
    networks: str | None = None
    drops: Annotated[Count, Field(le=MAX_DROPS)] | None = None
    scoring_samples: Count = 2048
    fingerprint: tuple[Real, ...] = ()
    fields: dict[str, Any] = Field(default_factory=dict)


class _SuiteTable(Settings):
    description: str = ""
    split: Literal["test", "quick", "validation", "private"] = "test"
    seed: Annotated[int, Field(ge=0, lt=2**32, strict=True)] = 0
    tasks: Annotated[dict[str, _TaskTable], Field(min_length=1)]


@dataclass(frozen=True)
class SuiteTask:
    """One task of a suite."""

    task: Task
    split: Split
    drops: int
    scoring_samples: int
    fingerprint: tuple[float, ...] = ()

    @cached_property
    def folder(self) -> NetworkFolder | None:
        """The task's folder of networks, listed once."""
        return self.task.own_networks(testing=self.split == "test")

    @cached_property
    def public_task(self) -> Task:
        """The task that policies are built for. Resetting its environment shows no test network."""
        return without_test_networks(self.task, self.folder, self.drops)

    @property
    def groups(self) -> list[range]:
        """The drops in the fixed groups that a policy is built anew for."""
        return _groups(self.drops)

    @property
    def curve_drops(self) -> int:
        """On how many of the first drops a policy's cheaper versions are scored."""
        return curve_drops(self.drops)

    def drop(self, index: int) -> Drop:
        """One of the drops."""
        return Drop(self.task, self.split, index, self.scoring_samples, self.folder)

    def warm_up_drop(self) -> Drop:
        """A drop that does not count, which policies play before they are timed."""
        return Drop(self.public_task, "validation", 0, _WARM_UP_SAMPLES)

    def timing_drop(self, index: int) -> Drop:
        """One of the drops that batches are timed on, and that no suite plays."""
        return Drop(self.public_task, "timing", index, _WARM_UP_SAMPLES)

    def measure_fingerprint(self) -> list[float]:
        """For the first and the last drop: a projection of the observation, and a score."""
        numbers = []
        for index in (0, self.drops - 1):
            drop = self.drop(index)
            observation = cast(Array, drop.observation("flat"))
            projection = observation @ np.cos(np.arange(len(observation)))
            numbers += [float(projection), replay(drop).score]
        return numbers

    def definition(self, with_parameters: bool = True) -> dict[str, Any]:
        """All that the scores depend on. Defaults stay out, so new fields change nothing."""
        ignored = {"description", "networks", *self.task.INTERFACE}
        fields = self.task.model_dump(exclude_defaults=True, exclude=ignored)
        if self.folder is not None:
            fields["networks"] = self.folder.digest()
            if self.split != "test":  # Earlier releases drew these with replacement.
                fields["order"] = "shuffled"
        if self.task.reading:  # The digest covers a second file, wherever it is.
            fields["reading"] = json.loads(self.task.reading) | {"ue_file": None}
        if self.task.dynamics != Task.model_fields["dynamics"].default:
            fields["dynamics"] = self.task.dynamics
        if outside := self.task.outside_parts():
            fields["versions"] = {name: suite_task.version for name, suite_task in outside}
        for key, name in self.task:
            if isinstance(name, PartName) and key in fields:
                fields[key] = str(name)
                if with_parameters and name.changed_parameters:
                    fields[f"{key} parameters"] = name.changed_parameters
        for choice in (parts.hold("choices", name) for name in self.task.decisions):
            if choice.changed_parameters:
                fields[f"{choice} parameters"] = choice.changed_parameters
        if "decisions" in fields:
            fields["decisions"] = list(map(str, self.task.decisions))
        own = ("split", "drops", "scoring_samples", "fingerprint")
        return {**{name: getattr(self, name) for name in own}, "task": fields}


@dataclass(frozen=True)
class Suite:
    """Named tasks with their drops. `source` is what `load_suite` opens it from."""

    name: str
    source: str
    tasks: dict[str, SuiteTask]
    # Whether it plays the published test drops only because its file names no split.
    borrows_test_drops: bool = False
    description: str = ""

    @property
    def fingerprint(self) -> str:
        """A hash of the whole definition. Only results with equal ones are compared."""
        return self.digest(with_parameters=True)

    @property
    def task_fields(self) -> dict[str, dict[str, Any]]:
        """What `load_task` needs to make each task again, if no file says that."""
        if self.source.partition(_OPTIONS_MARK)[0] != CUSTOM:
            return {}
        return {name: suite_task.task.as_table() for name, suite_task in self.tasks.items()}

    def digest(self, with_parameters: bool) -> str:
        """The fingerprint. Older releases made it without the parameters of parts."""
        definition = {
            name: suite_task.definition(with_parameters) for name, suite_task in self.tasks.items()
        }
        return hashlib.sha256(json.dumps(definition, sort_keys=True).encode()).hexdigest()[:16]

    def for_validation(self) -> "Suite":
        """The same tasks on drops that no test plays."""
        suite_tasks = {name: _for_validation(suite_task) for name, suite_task in self.tasks.items()}
        return replace(
            self, name=f"{self.name}-validation", tasks=suite_tasks, borrows_test_drops=False
        )

    def select(self, tasks: Sequence[str] = ()) -> dict[str, SuiteTask]:
        """The tasks named, or all, once their drops match the stored fingerprints."""
        for name in tasks:
            if name not in self.tasks:
                raise unknown(f"task of suite {self.name}:", name, self.tasks)
        chosen = {
            name: suite_task
            for name, suite_task in self.tasks.items()
            if not tasks or name in tasks
        }
        for name, suite_task in chosen.items():
            if suite_task.folder is not None:
                suite_task.folder.check(suite_task.drops, suite_task.task.features)
            measured = suite_task.measure_fingerprint() if suite_task.fingerprint else []
            if not same_fingerprint(measured, suite_task.fingerprint):
                raise ValueError(
                    f"the drops of {name} in {self.name} have the fingerprint {measured}, not "
                    f"{list(suite_task.fingerprint)}, so scores would not be comparable: "
                    "undo edits to "
                    f"the task, or try another NumPy than {np.__version__}"
                )
        return chosen


def _groups(drops: int) -> list[range]:
    size = 10 if drops <= 100 else 25
    return [range(drops)[start : start + size] for start in range(0, drops, size)]


def curve_drops(drops: int) -> int:
    """On how many of a task's `drops` a policy's cheaper versions are scored."""
    return max(group.stop for group in _groups(drops) if group.start < CURVE_SHARE * drops)


def same_fingerprint(first: Sequence[float], second: Sequence[float]) -> bool:
    """Whether two results of `SuiteTask.measure_fingerprint` differ by rounding alone."""
    return len(first) == len(second) and np.allclose(first, second, 0, FINGERPRINT_TOLERANCE)


def load_suite(
    source: str | os.PathLike[str] | None = None,
    tasks: Sequence[str] = (),
    *,
    reading: Mapping[str, Any] | None = None,
    held_out: float = 0.0,
    split: str | None = None,
) -> Suite:
    """Open a suite.

    Args:
        source: a name, a TOML file, or a folder or file of networks. None gives "quick", or a small
            suite of `tasks` if "quick" lacks any of them.
        tasks: the tasks under which networks are played; "lsfd-mr" by default.
        reading: for a folder or file of networks, the options of `cfenv.load_networks`.
        held_out: for those too, the share at the end to which the suite is limited.
        split: "validation" for as many other drops of the same tasks, to choose settings on.

    Returns:
        The suite.
    """
    text, _, query = os.fspath(source or "").rpartition(_OPTIONS_MARK)
    if text and query.startswith("{"):
        return load_suite(text, tasks, **json.loads(query))
    if split not in (None, "validation"):
        raise ValueError(f"split is {split!r}: give 'validation', or leave it out")
    given = {"reading": canonical_options(reading), "held_out": held_out}
    own = {name: value for name, value in given.items() if value}
    if own and (source is None or not _holds_networks(os.fspath(source))):
        raise ValueError(
            f"{' and '.join(own)} are for a folder or file of networks: give one as suite"
        )
    suite = _open(source, tasks, own)
    suite = suite if split is None else suite.for_validation()
    options = own | ({} if split is None else {"split": split})
    query = json.dumps(options).replace(_OPTIONS_MARK, "\\u003f")
    return replace(suite, source=suite.source + _OPTIONS_MARK + query) if options else suite


def _for_validation(suite_task: SuiteTask) -> SuiteTask:
    """The same task on drops that no test plays: in the training cities, or not held out."""
    if suite_task.task.networks is None:
        return replace(suite_task, task=suite_task.public_task, split="validation", fingerprint=())
    if not suite_task.task.held_out:
        raise ValueError(
            f"split is 'validation', but all of {suite_task.task.networks} is for testing: "
            "set held_out"
        )
    drops = min(suite_task.drops, len(suite_task.task.own_networks() or ()))
    return replace(suite_task, split="validation", drops=drops, fingerprint=())


def _open(
    source: str | os.PathLike[str] | None, tasks: Sequence[str], own: dict[str, Any]
) -> Suite:
    """`load_suite`, with the fields `own` for tasks on networks."""
    if source is None:
        quick = load_suite("quick")
        return quick if set(tasks) <= quick.tasks.keys() else load_suite(CUSTOM, tasks)
    text = os.fspath(source)
    if text == CUSTOM:
        return suite_of_tasks({name: load_task(name) for name in tasks})
    if _holds_networks(text):
        entry = _TaskTable(networks=text, fields=own)
        table = _SuiteTable(tasks=dict.fromkeys(tasks or ["lsfd-mr"], entry))
        return _build(Path(text).resolve().name, text, table, Path())
    path = configs.find("suites", text)
    try:
        return _build(path.stem, text, _SuiteTable(**configs.read(path)), path.parent)
    except ValueError as error:
        raise ValueError(error if str(path) in str(error) else f"{path}: {error}") from None


def _holds_networks(text: str) -> bool:
    is_place = Path(text).is_dir() or Path(text).suffix.lower() in ALL_SUFFIXES
    return is_place and text not in configs.names("suites")


def suite_of_tasks(tasks: Mapping[str, Task]) -> Suite:
    """A small suite of tasks that were made in Python, by their names in the results."""
    suite_tasks = {}
    for name, task in tasks.items():
        if not isinstance(task, Task):
            raise ValueError(f"tasks[{name!r}] is {task!r}: give a task from cfenv.load_task")
        suite_tasks[name] = _part(task, _TaskTable(), "quick" if task.networks is None else "test")
    return Suite(CUSTOM, CUSTOM, suite_tasks)


def _part(task: Task, entry: _TaskTable, split: Split) -> SuiteTask:
    drops = entry.drops or _CUSTOM_DROPS
    if task.networks is not None:
        split = split if task.held_out else "test"
        files = len(task.own_networks(testing=split == "test") or ())
        drops = entry.drops or files
        if drops > files:
            raise ValueError(f"drops is {drops}: give at most the {files} in {task.networks}")
    # A policy asks for another kind of action, if it has one.
    standard = task.with_standard_interface().model_copy(update={"observation": task.observation})
    return SuiteTask(standard, split, drops, entry.scoring_samples, entry.fingerprint)


def _build(name: str, source: str, table: _SuiteTable, folder: Path) -> Suite:
    if table.seed and table.split != "private":
        raise ValueError(f'seed is {table.seed}, which only split = "private" uses: add that line')
    split = f"private-{table.seed}" if table.split == "private" else table.split
    suite_tasks = {}
    for task_name, entry in table.tasks.items():
        config = entry.config or task_name
        changes = {} if entry.networks is None else {"networks": folder / entry.networks}
        source_file = folder / config if config.lower().endswith(".toml") else config
        suite_tasks[task_name] = _part(
            load_task(source_file, **entry.fields | changes), entry, split
        )
    drawn = any(suite_task.task.networks is None for suite_task in suite_tasks.values())
    borrows = drawn and "split" not in table.model_fields_set
    return Suite(name, source, suite_tasks, borrows, table.description)
