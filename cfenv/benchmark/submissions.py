"""A submission: a name, and one policy for each training seed."""

import hashlib
import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cfenv.benchmark.records import TrainingBudget
from cfenv.envs.agents import require_local
from cfenv.envs.policies import (
    Policy,
    PolicySource,
    checkpoint_path,
    chooser_of,
    find_factory,
    load_with_its_interface,
    version_of,
)
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.envs.solvers import SolverFactory
from cfenv.support import plugins
from cfenv.support.files import file_digest
from cfenv.support.validation import UnsupportedTask
from cfenv.tasks.task import Task


class LoadedPolicy(NamedTuple):
    """A policy ready to act, with the environment that it was built for, which holds no drop."""

    policy: Policy
    env: CellFreeUplinkEnv


@dataclass(frozen=True)
class Submission:
    """What is scored under one name."""

    name: str
    sources: tuple[PolicySource, ...]
    training: TrainingBudget | None = None
    # If it was asked for as a task's leader, the tasks that it leads.
    only: tuple[str, ...] = ()

    def policies(self, task: Task) -> list[LoadedPolicy]:
        """A new policy for each training seed, or UnsupportedTask."""
        policies = []
        for source in self.sources:
            policy, env = self._load(source, task)
            for each in (policy, *getattr(policy, "replicas", ())):
                require_local(each, task)
                policies.append(LoadedPolicy(each, env))
        return policies

    def budget(self, loaded_policy: LoadedPolicy) -> TrainingBudget | None:
        """What the submitter declared, or else what the policy says of itself."""
        own = getattr(loaded_policy.policy, "training", None)
        return self.training or (own if isinstance(own, TrainingBudget) else None)

    @property
    def is_registered(self) -> bool:
        """Whether it is the registered policy of its name."""
        return self.sources == (self.name,) and self.name in plugins.registered("policies")

    @property
    def version(self) -> int:
        """The version of the policy."""
        return version_of(self.sources[0])

    def identity(self) -> str:
        """Names the saved progress. It is the same in every process that scores this submission."""
        words = [self.name, self.checkpoint_digest(), *map(_describe, self.sources), *self.only]
        script = Path(getattr(sys.modules["__main__"], "__file__", None) or "")
        if any(map(callable, self.sources)) and script.is_file():
            words.append(file_digest(script).hex())
        return hashlib.sha256(repr(words).encode()).hexdigest()

    def checkpoint_digest(self) -> str:
        """A hash of the checkpoint files, and of the statistics that may go with them."""
        files = []
        for path in filter(None, map(_checkpoint_of, self.sources)):
            nearby = (f"{path.stem}*.pkl", "*vec*normalize*.pkl", "*/vecnormalize.pkl")
            files += [path, *sorted(f for pattern in nearby for f in path.parent.glob(pattern))]
        return hashlib.sha256(b"".join(map(file_digest, files))).hexdigest()

    def packages(self) -> set[str]:
        """The top-level packages that the factories come from."""
        modules = set()
        for source in self.sources:
            factory = find_factory(source)
            while isinstance(factory, partial):
                factory = factory.func
            modules.add(getattr(factory, "__module__", None) or "")
        return {module.partition(".")[0] for module in modules}

    def _load(self, source: PolicySource, task: Task) -> LoadedPolicy:
        find_factory(source)
        try:
            policy, env = load_with_its_interface(source, task, _seeded, "observation", "action")
        except (UnsupportedTask, ImportError):
            raise
        except (Exception, SystemExit) as error:
            raise ValueError(
                f"policy {self.name!r} could not be built ({type(error).__name__}: {error}). "
                "A factory takes an environment and returns a function observation -> action"
            ) from error
        env.forget_drop()  # Or the policy could take it for the one that it is shown.
        return LoadedPolicy(policy, env)


def _seeded(task: Task) -> CellFreeUplinkEnv:
    """A factory may draw networks, and must get the same ones each time it is built."""
    env = CellFreeUplinkEnv(task)
    env.np_random = np.random.default_rng(0)
    env.action_space.seed(0)
    return env


def with_real_names(
    submissions: Sequence[Submission], tasks: Mapping[str, Task]
) -> list[Submission]:
    """The submissions, with names such as "best-learned" replaced by the real ones."""
    real = {submission.name: submission for submission in submissions if not _chooser(submission)}
    for submission in submissions:
        if (choose := _chooser(submission)) is None:
            continue
        if submission.name != default_name(submission.sources[0]) or len(submission.sources) > 1:
            raise ValueError(
                f"{submission.sources[0]} is recorded under each leader's own name: leave out name "
                "and as_seeds"
            )
        leaders = {}
        for task, fields in tasks.items():
            try:
                leaders[task] = choose(fields)
            except UnsupportedTask as reason:
                warnings.warn(f"{submission.name} leaves out {task}: {reason}", stacklevel=3)
        for name in dict.fromkeys(leaders.values()):
            led = tuple(task for task in leaders if leaders[task] == name)
            real.setdefault(name, Submission(name, (name,), submission.training, led))
    if not real:
        raise ValueError(f"no policy covers any of {', '.join(tasks)}: choose other tasks")
    return list(real.values())


def _chooser(submission: Submission) -> Callable[[Task], str] | None:
    return next(filter(None, map(chooser_of, submission.sources)), None)


def default_name(source: PolicySource) -> str:
    """A policy's name on the leaderboard, if none is given."""
    if callable(source):
        return str(getattr(source, "__name__", type(source).__name__))
    path = _checkpoint_of(source)
    if path is None:
        return os.fspath(source)
    return path.resolve().parent.name if path.stem == "policy" else path.stem


def distinct_names(sources: Sequence[PolicySource]) -> list[str]:
    """Each source's `default_name`. Files that share one get their folders, and objects numbers."""
    names = [default_name(source) for source in sources]
    for name in [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        places = [place for place, each in enumerate(names) if each == name]
        sharing = [sources[place] for place in places]
        paths = [path.resolve() for path in filter(None, map(_checkpoint_of, sharing))]
        if len({id(s) if callable(s) else _checkpoint_of(s) or s for s in sharing}) < len(sharing):
            raise ValueError(f"two policies are named {name!r}, and are the same: give it once")
        for number, place in enumerate(places):
            names[place] = f"{name}-{number + 1}"
            if len(set(paths)) == len(places):
                own = paths[number].relative_to(os.path.commonpath(paths))
                names[place] = own.with_suffix("").as_posix().removesuffix("/policy")
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(f"two policies are named {name!r}: score them apart, with --name")
    return names


def distinct(sources: Sequence[PolicySource]) -> tuple[PolicySource, ...]:
    """The sources without those that repeat an earlier one's name, factory or files."""
    firsts: dict[Any, PolicySource] = {}
    for source in sources:
        key = id(source) if callable(source) else os.fspath(source)
        files = _checkpoint_of(source) and Submission("", (source,)).checkpoint_digest()
        firsts.setdefault(files or key, source)
    return tuple(firsts.values())


def _checkpoint_of(source: PolicySource) -> Path | None:
    if callable(source) or os.fspath(source) in plugins.registered("policies"):
        return None
    return checkpoint_path(os.fspath(source))


def _describe(value: Any) -> str:
    """Text that tells factories and their arguments apart, and holds no memory address."""
    if isinstance(value, SolverFactory):
        return _describe(value.solver)
    if isinstance(value, partial):
        return _describe((value.func, value.args, tuple(sorted(value.keywords.items()))))
    if isinstance(value, tuple):
        return repr([_describe(each) for each in value])
    if isinstance(value, str | int | float | os.PathLike | None):
        return repr(value)
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    return getattr(value, "__qualname__", type(value).__qualname__)
