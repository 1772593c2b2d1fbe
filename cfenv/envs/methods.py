"""The one door for policies: a name, a file, a factory, a solver or a model becomes a `Method`."""

import functools
import os
import reprlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cfenv.envs.agents import require_local
from cfenv.envs.batching import Batching
from cfenv.envs.policies import STANDARD, Factory, Needs, Policy
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.envs.solvers import SolverFactory, is_solver, name_of
from cfenv.support import meter, plugins
from cfenv.support.arrays import Array, Env, Observation
from cfenv.support.validation import UnsupportedTask
from cfenv.tasks.observer import converted
from cfenv.tasks.radio_entries import is_compact
from cfenv.tasks.task import Task, task_of

PolicySource: TypeAlias = str | os.PathLike[str] | Factory
# What `cfenv train` calls the weights in its output folder.
WEIGHTS_FILE = "policy.safetensors"


class Player(NamedTuple):
    """A policy ready to act, with the environment that it was built for, which holds no drop."""

    policy: Policy
    env: CellFreeUplinkEnv


@dataclass(frozen=True)
class Method:
    """Whatever was given as a policy, before it meets a task. Make one with `method_of`.

    A name or a path stays a text, so that a worker finds its own code and files for it.
    """

    source: str | Factory
    name: str

    @property
    def factory(self) -> Factory:
        """The function `env -> policy`."""
        if not isinstance(self.source, str):
            return self.source
        if self.is_registered:
            return plugins.load("policies", self.source)
        if path := checkpoint_path(self.source):
            return _from_checkpoint(path)
        if ":" in self.source:
            return _imported(self.source)
        group: plugins.Group = (
            "solvers" if self.source in plugins.registered("solvers") else "policies"
        )
        return method_of(plugins.load(group, self.source)).factory

    @property
    def is_registered(self) -> bool:
        """Whether it is a name in the entry points' group `cfenv.policies`."""
        return isinstance(self.source, str) and self.source in plugins.registered("policies")

    @property
    def file(self) -> Path | None:
        """The checkpoint that it plays, if it names one."""
        if not isinstance(self.source, str) or self.is_registered:
            return None
        argument = Path(self.source.partition("=")[2])
        return checkpoint_path(self.source) or (argument if argument.is_file() else None)

    @property
    def version(self) -> int:
        """Its factory's `version`, or 1."""
        version = getattr(self.factory, "version", 1)
        return version if type(version) is int and version > 0 else 1

    @property
    def chooses(self) -> tuple[str, ...]:
        """The discrete choices that it says it makes."""
        return getattr(self.factory, "chooses", ())

    def on(self, task: Task) -> "Method":
        """What really plays `task`. A name such as "best-learned" becomes the leader's own."""
        stands_for = getattr(self.factory, "stands_for", None)
        if stands_for is None or (other := stands_for(task)) is None:
            return self
        return method_of(other).on(task) if isinstance(other, str) else replace(self, source=other)

    def interface(self, task: Task) -> Task:
        """`task` with the kinds of observation and action that this method takes."""
        factory = self.factory
        needs = getattr(factory, "needs", {})
        wanted: Needs = needs(task) if callable(needs) else needs
        changes = {}
        for field, own in {"observation": task.observation, "action": _action_of(task)}.items():
            given = getattr(factory, field, None)
            kinds = given if isinstance(given, str) else wanted.get(field) or own
            kinds = task.action_kinds[0] if kinds == STANDARD else kinds
            kinds = (kinds,) if isinstance(kinds, str) else kinds
            if own not in kinds:
                changes[field] = kinds[0]
        if changes.get("action", task.action_kinds[0]) not in task.action_kinds:
            raise UnsupportedTask(
                f"{self.name} gives {changes['action']}, but this task's action is "
                f"{' or '.join(task.action_kinds)}: choose another task"
            )
        return task.replace(**changes) if changes else task

    def declines(self, task: Task) -> str:
        """Why it cannot play in an environment of `task`, or nothing if it can."""
        try:
            policy = self.load(CellFreeUplinkEnv(task))
            require_local(policy.original if isinstance(policy, _Converting) else policy, task)
        except (UnsupportedTask, ImportError) as reason:
            return str(reason)
        return ""

    def load(self, env: Env) -> Policy:
        """The policy for the observations and actions of `env`."""
        own = self.on(task := task_of(env))
        if (seen := own.interface(task)) is task:
            return own._built(env)
        if _action_of(seen) != _action_of(task):
            raise UnsupportedTask(
                f"this policy gives {_action_of(seen)}: "
                f"make the environment with action={_action_of(seen)!r}"
            )
        policy = own._built(CellFreeUplinkEnv(seen))
        if is_compact(task) and not is_compact(seen):
            raise UnsupportedTask(
                f"this policy reads the {seen.observation!r} observation: "
                f"make the environment with observation={seen.observation!r}"
            )
        return _Converting(policy, task, seen)

    def player(self, task: Task) -> Player:
        """A new policy for `task`, in an environment with the interface that it takes."""
        own = self.on(task.with_standard_interface())
        env = CellFreeUplinkEnv(own.interface(task))
        # A factory may draw networks, and must get the same ones each time it is built.
        env.np_random = np.random.default_rng(0)
        env.action_space.seed(0)
        policy = own._built(env)
        env.forget_drop()  # Or the policy could take it for the one that it is shown.
        return Player(policy, env)

    def players(self, task: Task) -> list[Player]:
        """A player for each of its training seeds, which sees no more than `task` allows."""
        first, env = self.player(task)
        players = [Player(each, env) for each in (first, *getattr(first, "replicas", ()))]
        for each in players:
            require_local(each.policy, task)
        return players

    def _built(self, env: Env) -> Policy:
        if self.file or (self.is_registered and self.source != "no-precoding"):
            meter.note_use("model")
        policy = self.factory(env)
        if not callable(policy):
            raise ValueError(
                f"{self.name} returned a {type(policy).__name__} for an environment: "
                "it must return a function from an observation to an action"
            )
        return policy


def method_of(policy: object) -> Method:
    """The method of anything that `load_policy` takes. A live model is copied as it is now."""
    if isinstance(policy, Method):
        return policy
    if isinstance(policy, str | os.PathLike):
        name = text = os.fspath(policy)
        if text not in plugins.registered("policies") and (path := checkpoint_path(text)):
            name = path.resolve().parent.name if path.stem == "policy" else path.stem
        return Method(text, name)
    for kind in type(policy).__mro__:
        if (library := kind.__module__.partition(".")[0]) in plugins.registered("models"):
            return method_of(plugins.load("models", library)(policy))
    if not callable(policy):
        raise ValueError(
            f"a policy is {reprlib.repr(policy)}: give names, paths, SB3 models or factories, "
            "one by one"
        )
    return Method(SolverFactory(policy) if is_solver(policy) else policy, name_of(policy))


def load_policy(name: PolicySource, env: Env) -> Policy:
    """Build a policy for an environment.

    Args:
        name: a registered name such as "best-learned" (see `cfenv list`), a checkpoint or training
            folder, a live Stable-Baselines3 model, a solver, a factory `env -> policy`, or
            "module:callable" naming either. "module:factory=TEXT" calls `factory(env, "TEXT")`,
            as for the path of your own checkpoint.
        env: an environment from `gym.make`, which gives the task and the spaces. In a simple one,
            or its vector form, the policy acts as a teacher on the current observation.

    Returns:
        A function from one observation to one action.
    """
    core: Any = getattr(getattr(env, "vector", env), "unwrapped", None)
    if hasattr(core, "teacher"):
        return core.teacher(name)
    return method_of(name).load(env)


class _Converting(Batching):
    """Shows a policy the kind of observation that it reads, which a full one implies."""

    def __init__(self, policy: Policy, task: Task, seen: Task) -> None:
        self.original, self._task, self._seen = policy, task, seen
        self.training = getattr(policy, "training", None)
        if hasattr(policy, "reset"):
            self.reset = policy.reset
        if not getattr(policy, "batch", None):
            vars(self)["batch"] = None

    def __call__(self, observation: Observation) -> Array:
        return self.original(converted(observation, self._task, self._seen))

    def for_row(self, row: int) -> Policy:
        own = self.original.for_row(row) if isinstance(self.original, Batching) else self.original
        return _Converting(own, self._task, self._seen)


def describe_policy(name: str) -> str:
    """A registered policy in one line, or what must be installed to use it."""
    try:
        return (plugins.load("policies", name).__doc__ or "").strip().partition("\n")[0]
    except ImportError as error:
        return str(error)


def checkpoint_path(name: str) -> Path | None:
    """The checkpoint file that `name` points to, or None if it is not a path."""
    path = Path(name).expanduser()
    if path.is_dir():
        path /= WEIGHTS_FILE
    if path.is_file():
        return path
    if path.suffix[1:].lower() in plugins.registered("checkpoints") and "=" not in name:
        raise ValueError(f"the checkpoint {path} does not exist: check the path")
    return None


def _action_of(task: Task) -> str:
    return vars(task).get("action", task.action_kinds[0])


def _from_checkpoint(path: Path) -> Factory:
    if path.suffix.lower() != ".safetensors":
        plugins.require_trust(str(path))
    plugins.search_working_directory()  # for the classes that the checkpoint names
    loader = plugins.load("checkpoints", path.suffix[1:].lower())
    factory = functools.partial(loader, path)
    if hasattr(loader, "needs"):
        vars(factory)["needs"] = functools.partial(loader.needs, path)
    return factory


def _imported(text: str) -> Factory:
    """The factory "module:callable", or "module:callable=ARGUMENT"."""
    name, has_argument, argument = text.partition("=")
    module_name, _, attribute = name.rpartition(":")
    module_name = module_name.removesuffix(".py")
    if not all(part.isidentifier() for part in module_name.split(".")):
        raise ValueError(f"policy {text!r} names no module: write it as package.module:callable")
    found: Any = plugins.import_module(module_name)
    for part in attribute.split("."):
        found = getattr(found, part, None)
    if not callable(found):
        raise ValueError(f"{module_name} has no function {attribute!r}: name one, env -> policy")
    if not has_argument:
        return method_of(found).factory

    def with_argument(first: object) -> Any:
        return found(first, argument)

    if is_solver(found):
        return SolverFactory(with_argument)
    return functools.update_wrapper(with_argument, found)
