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

from cfenv.benchmark.drops import Drop, Split, portion_of
from cfenv.benchmark.exposure import in_test_cities, without_test_networks
from cfenv.benchmark.records import UNSPLIT, drops_label
from cfenv.benchmark.rollouts import replay
from cfenv.channels.cities import TEST_CITIES
from cfenv.io.folders import NetworkFolder, canonical_options
from cfenv.io.networks import SUFFIXES
from cfenv.support import configs
from cfenv.support.arrays import Array
from cfenv.support.parts import Part, changed_parameters
from cfenv.support.validation import Count, Real, Settings, unknown, whole_number
from cfenv.tasks.still import Still
from cfenv.tasks.task import Config, Task, load_task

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
    best: Real = 100


class _SuiteTable(Settings):
    description: str = ""
    split: Literal["test", "quick", "validation", "private"] = "validation"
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
    # Whether it plays a user's networks as they were played for results before format 5.
    is_older: bool = False
    # The kind of action that a policy gets unless it asks for one, if that is not the standard.
    action: str | None = None
    # Where a learner scores 100, in % of the reference.
    best: float = 100

    @cached_property
    def folder(self) -> NetworkFolder | None:
        """The portion of the user's networks that it plays, listed once."""
        task, portion = self.task, portion_of(self.split)
        if task.networks is None:
            return None
        return NetworkFolder(task.networks, task.reading, task.held_out, portion, self.is_older)

    @property
    def split_name(self) -> str:
        """The split, as results state it."""
        is_unsplit = self.folder is not None and not self.folder.held_out
        return UNSPLIT if is_unsplit else self.split.partition("-")[0]

    @property
    def drops_label(self) -> str:
        """Which drops it plays, in words."""
        return drops_label(self.drops, self.split_name, self.task.cities)

    def on_split(self, split: Split) -> "SuiteTask":
        """The same task on as many drops of another split, as far as that has them.

        Only the test split plays the test cities. Networks that are not split are all played.
        """
        if self.folder is None:
            task = (
                in_test_cities(self.task)
                if split == "test"
                else without_test_networks(self.task, None, 0)
            )
            return replace(self, task=task, split=split, fingerprint=())
        moved = replace(self, split=split if self.folder.held_out else "test", fingerprint=())
        available = len(moved.folder or ())
        plays_all = self.drops == len(self.folder) and not self.is_older
        return replace(moved, drops=available if plays_all else min(self.drops, available))

    @cached_property
    def public_task(self) -> Task:
        """The task that policies are built for. Resetting its environment shows no test network."""
        task = without_test_networks(self.task, self.folder, self.drops)
        return task.model_copy(update={"action": self.action}) if self.action else task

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
        return Drop(self.public_task.with_standard_interface(), "validation", 0, _WARM_UP_SAMPLES)

    def timing_drop(self, index: int) -> Drop:
        """One of the drops that batches are timed on, and that no suite plays."""
        return Drop(self.public_task.with_standard_interface(), "timing", index, _WARM_UP_SAMPLES)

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
        ignored = {"description", "networks", "held_out", *self.task.INTERFACE}
        fields = self.task.model_dump(exclude_defaults=True, exclude=ignored)
        if self.folder is not None:
            fields["networks"] = self.folder.digest()
            if self.folder.held_out:
                fields["held_out"] = self.folder.held_out
            if self.split != "test":
                fields["order"] = "shuffled" if self.is_older else "validation portion"
            if not self.is_older and self.folder.has_drawn_files:
                fields["fading from file"] = self.folder.indices.start
        if self.task.reading:  # The digest covers a second file, wherever it is.
            fields["reading"] = json.loads(self.task.reading) | {"ue_file": None}
        fields.pop("dynamics", None)
        if type(self.task.dynamics) is not Still:
            fields["dynamics"] = self.task.dynamics
        if outside := self.task.outside_parts():
            fields["versions"] = {str(part): part.version for part in outside}
        for key, part in self.task:
            if isinstance(part, Part) and key in fields:
                fields[key] = str(part)
                if with_parameters and changed_parameters(part):
                    fields[f"{key} parameters"] = changed_parameters(part)
        for choice in filter(changed_parameters, self.task.decisions):
            fields[f"{choice} parameters"] = changed_parameters(choice)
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

    def on_split(self, split: str | None) -> "Suite":
        """The same tasks on the "test" or the "validation" drops. None keeps the suite's own."""
        if split not in (None, "test", "validation", "paper"):
            raise ValueError(f"split is {split!r}: give 'test' or 'validation', or leave it out")
        if split is None or all(each.split == split == "test" for each in self.tasks.values()):
            return self
        for each in self.tasks.values():
            if split == "validation" and each.split_name == UNSPLIT:
                raise ValueError(
                    f"split is 'validation', but {each.task.networks} is not split: set held_out"
                )
        suite_tasks = {name: each.on_split(split) for name, each in self.tasks.items()}
        return replace(self, name=f"{self.name}-{split}", tasks=suite_tasks)

    def with_drops(self, drops: int | None) -> "Suite":
        """The same tasks on their first `drops`. None keeps each task's own number."""
        if drops is None:
            return self
        count, tasks = whole_number("drops", drops, 1), {}
        for name, each in self.tasks.items():
            if each.folder is not None and count > len(each.folder):
                raise ValueError(
                    f"drops is {count}: give at most the {len(each.folder)} {each.split_name} "
                    f"networks in {each.task.networks}"
                )
            if count > MAX_DROPS:
                raise ValueError(f"drops is {count}: give at most {MAX_DROPS}")
            tasks[name] = replace(each, drops=count, fingerprint=())
        return replace(self, name=f"{self.name}-{count}", tasks=tasks)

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
    held_out: float | None = None,
    split: str | None = None,
    drops: int | None = None,
) -> Suite:
    """Open a suite.

    Args:
        source: a name, a TOML file, or a folder or file of networks. None gives "quick", or a small
            suite of `tasks` if "quick" lacks any of them.
        tasks: the tasks under which networks are played; "lsfd-mr" by default.
        reading: for a folder or file of networks, the options of `cfenv.load_networks`.
        held_out: for those too, the share at the end that is for testing, as in `Task`.
        split: "validation" or "test", for as many drops of that split as the suite has of its own.
        drops: how many of each task, in place of the suite's number.

    Returns:
        The suite.
    """
    given = {"reading": canonical_options(reading) or None, "held_out": held_out, "split": split}
    given["drops"] = None if drops is None else whole_number("drops", drops, 1)
    return open_suite(source, tasks, {k: v for k, v in given.items() if v is not None})


def open_suite(
    source: str | os.PathLike[str] | None,
    tasks: Sequence[str],
    options: Mapping[str, Any] = {},
    is_older: bool = False,
) -> Suite:
    """`load_suite` with its `options`. If `is_older`, by the rules of results before format 5."""
    text, _, query = os.fspath(source or "").rpartition(_OPTIONS_MARK)
    if text and query.startswith("{"):
        source, options = text, json.loads(query)
    own = {name: value for name, value in options.items() if name not in ("split", "drops")}
    if any(own.values()) and (source is None or not _holds_networks(os.fspath(source))):
        raise ValueError(
            f"{' and '.join(own)} are for a folder or file of networks: give one as suite"
        )
    suite = _open(source, tasks, own, is_older).on_split(options.get("split"))
    suite = suite.with_drops(options.get("drops"))
    query = json.dumps(options).replace(_OPTIONS_MARK, "\\u003f")
    return replace(suite, source=suite.source + _OPTIONS_MARK + query) if options else suite


def _open(
    source: str | os.PathLike[str] | None, tasks: Sequence[str], own: dict[str, Any], is_older: bool
) -> Suite:
    """The suite on its own split, with the fields `own` for tasks on networks."""
    if source is None:
        quick = load_suite("quick")
        return quick if set(tasks) <= quick.tasks.keys() else load_suite(CUSTOM, tasks)
    text = os.fspath(source)
    if text == CUSTOM:
        return suite_of_tasks({name: load_task(name) for name in tasks}, is_older=is_older)
    if _holds_networks(text):
        entry = _TaskTable(networks=text, fields=own)
        table = _SuiteTable(split="test", tasks=dict.fromkeys(tasks or ["lsfd-mr"], entry))
        return _build(Path(text).resolve().name, text, table, Path(), is_older)
    path = configs.find("suites", text)
    try:
        fields = ({"split": "test"} if is_older else {}) | configs.read(path)
        return _build(path.stem, text, _SuiteTable(**fields), path.parent, is_older)
    except ValueError as error:
        raise ValueError(error if str(path) in str(error) else f"{path}: {error}") from None


def _holds_networks(text: str) -> bool:
    is_place = Path(text).is_dir() or Path(text).suffix.lower() in SUFFIXES
    return is_place and text not in configs.names("suites")


def suite_of_tasks(
    tasks: Mapping[str, Task],
    split: str | None = None,
    drops: int | None = None,
    is_older: bool = False,
) -> Suite:
    """A small suite of tasks that were made in Python, by their names in the results."""
    suite_tasks = {}
    for name, task in tasks.items():
        if not isinstance(task, Task):
            raise ValueError(f"tasks[{name!r}] is {task!r}: give a task from cfenv.load_task")
        own = "quick" if task.networks is None else "test"
        suite_tasks[name] = _suite_task(task, _TaskTable(), own, is_older)
    if not is_older:
        refuse_test_cities(tasks, split)
    return Suite(CUSTOM, CUSTOM, suite_tasks).on_split(split).with_drops(drops)


def study_suite(tasks: Mapping[str, Task], split: str, drops: int | None, usual: int) -> Suite:
    """`suite_of_tasks` for a study. It has the `usual` drops, if there are that many networks."""
    is_unsplit = any(_is_unsplit(task) for task in tasks.values())
    suite = suite_of_tasks(tasks, "test" if is_unsplit and split == "validation" else split)
    counts = [len(each.folder) for each in suite.tasks.values() if each.folder is not None]
    return suite.with_drops(min([usual, *counts]) if drops is None else drops)


def named_task(config: Config) -> tuple[str, Task]:
    """A task with its name."""
    return CUSTOM if isinstance(config, Task) else Path(config).stem, load_task(config)


def _is_unsplit(task: Task) -> bool:
    return (folder := task.own_networks()) is not None and not folder.held_out


def refuse_test_cities(tasks: Mapping[str, Task], split: str | None) -> None:
    """Refuse a task whose own choice of cities the `split` would undo."""
    for name, task in tasks.items():
        if split not in (None, "test") and TEST_CITIES.intersection(task.cities):
            raise ValueError(
                f"scenes is {task.scenes} in {name}, but split is {split!r}, which never plays a "
                "test city: leave scenes out, or set split to 'test'"
            )


def _suite_task(task: Task, entry: _TaskTable, split: Split, is_older: bool) -> SuiteTask:
    task = in_test_cities(task) if split == "test" and not is_older else task
    standard = task.with_standard_interface().model_copy(update={"observation": task.observation})
    drops, action = (
        entry.drops or _CUSTOM_DROPS,
        None if task.has_standard_action else vars(task)["action"],
    )
    made = SuiteTask(
        standard,
        split,
        drops,
        entry.scoring_samples,
        entry.fingerprint,
        is_older,
        action,
        entry.best,
    )
    if made.folder is None:
        return made
    if entry.drops and entry.drops > len(made.folder):
        raise ValueError(
            f"drops is {entry.drops}: give at most the {len(made.folder)} {made.split_name} "
            f"networks in {task.networks}"
        )
    split = split if made.folder.held_out else "test"
    return replace(made, split=split, drops=entry.drops or len(made.folder))


def _build(name: str, source: str, table: _SuiteTable, folder: Path, is_older: bool) -> Suite:
    if table.seed and table.split != "private":
        raise ValueError(f'seed is {table.seed}, which only split = "private" uses: add that line')
    split = f"private-{table.seed}" if table.split == "private" else table.split
    suite_tasks = {}
    for task_name, entry in table.tasks.items():
        config = entry.config or task_name
        changes = {} if entry.networks is None else {"networks": folder / entry.networks}
        source_file = folder / config if config.lower().endswith(".toml") else config
        task = load_task(source_file, **entry.fields | changes)
        suite_tasks[task_name] = _suite_task(task, entry, split, is_older)
    if table.split == "validation" and not is_older:
        refuse_test_cities({name: each.task for name, each in suite_tasks.items()}, split)
    return Suite(name, source, suite_tasks, table.description)
