"""Finding a policy: by registered name, as `module:callable`, or from a checkpoint."""

import os
import reprlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from cfenv.envs.batching import Batching
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.envs.solvers import SolverFactory, is_solver
from cfenv.support import plugins
from cfenv.support.arrays import Array, Env, Observation
from cfenv.support.validation import UnsupportedTask
from cfenv.tasks.observer import converted
from cfenv.tasks.radio_entries import is_compact
from cfenv.tasks.task import Task, task_of

Policy: TypeAlias = Callable[[Any], Array]
Factory: TypeAlias = Callable[[Env], Policy]
PolicySource: TypeAlias = str | os.PathLike[str] | Factory
Versioned = TypeVar("Versioned")
Source = TypeVar("Source", bound=PolicySource)
Made = TypeVar("Made", bound=Env)
Variant = TypeVar("Variant")

# What `cfenv train` calls the weights in its output folder.
WEIGHTS_FILE = "policy.safetensors"


class WrongObservation(ValueError):
    """Raised by a policy's factory that needs another kind of observation."""

    def __init__(self, wanted: str) -> None:
        super().__init__(wanted)
        self.wanted = wanted

    def __str__(self) -> str:
        return (
            f"this policy reads the {self.wanted!r} observation: "
            f"make the environment with observation={self.wanted!r}"
        )


class WrongAction(ValueError):
    """Raised by a policy's factory that gives another kind of action."""

    def __init__(self, wanted: str) -> None:
        super().__init__(wanted)
        self.wanted = wanted

    def __str__(self) -> str:
        return f"this policy gives {self.wanted}: make the environment with action={self.wanted!r}"


def require_action(task: Task, wanted: str) -> None:
    """Raise WrongAction unless the task's action is of the kind `wanted`."""
    if not (own := task.precoder_choice) or not own.has_usual_numbers:
        raise UnsupportedTask(
            f"this policy gives {wanted}, but {task.stated('decisions')}, "
            "without the usual 'precoders': choose a policy that makes those choices"
        )
    if getattr(task, "action", "precoders") != wanted:
        if "action" not in task.INTERFACE:
            raise UnsupportedTask(f"this policy gives {wanted}, which only traffic tasks take")
        raise WrongAction(wanted)


def load_policy(name: PolicySource, env: Env) -> Policy:
    """Build a policy for an environment.

    Args:
        name: a registered name such as "best-learned" (see `cfenv list`), a checkpoint or training
            folder, a live Stable-Baselines3 model, a solver, a factory `env -> policy`, or
            "module:callable" naming either.
        env: an environment from `gym.make`, which gives the task and the spaces. In a simple one,
            or its vector form, the policy acts as a teacher on the current observation.

    Returns:
        A function from one observation to one action.
    """
    core: Any = getattr(getattr(env, "vector", env), "unwrapped", None)
    if hasattr(core, "teacher"):
        return core.teacher(name)
    try:
        return _built(name, env)
    except WrongObservation as wrong:
        task = task_of(env)
        if (
            is_compact(task)
            or not isinstance(name, str)
            or name not in plugins.registered("policies")
        ):
            raise
        seen = task.replace(observation=wrong.wanted)
    return _Converting(_built(name, CellFreeUplinkEnv(seen)), task, seen)


class _Converting(Batching):
    """Shows a policy the kind of observation that it reads, which a full one implies."""

    def __init__(self, policy: Policy, task: Task, seen: Task) -> None:
        self._policy, self._task, self._seen = policy, task, seen
        self.training = getattr(policy, "training", None)
        if hasattr(policy, "reset"):
            vars(self).update(
                reset=policy.reset, batch=getattr(policy, "batch", None) and self.batch
            )

    def __call__(self, observation: Observation) -> Array:
        return self._policy(converted(observation, self._task, self._seen))

    def for_row(self, row: int) -> Policy:
        own = self._policy.for_row(row) if isinstance(self._policy, Batching) else self._policy
        return _Converting(own, self._task, self._seen)


def variant_of(general: object, kind: type[Task]) -> Callable[[Variant], Variant]:
    """A decorator by which a factory or a solver stands for `general` on tasks of a `kind`."""

    def add(variant: Variant) -> Variant:
        vars(general).setdefault("variants", {})[kind] = variant
        return variant

    return add


def variant_for(general: Variant, task: Task) -> Variant:
    """What takes the place of a factory or a solver on `task`: mostly itself."""
    variants = getattr(general, "variants", {}).items()
    return next((variant for kind, variant in variants if isinstance(task, kind)), general)


def _built(name: PolicySource, env: Env) -> Policy:
    factory = variant_for(find_factory(name), task_of(env))
    wanted = getattr(factory, "observation", None)
    if wanted not in (None, task_of(env).observation):
        raise WrongObservation(str(wanted))
    if isinstance(action := getattr(factory, "action", None), str):
        require_action(task_of(env), action)
    policy = factory(env)
    if not callable(policy):
        raise ValueError(
            f"{name} returned a {type(policy).__name__} for an environment: "
            "it must return a function from an observation to an action"
        )
    return policy


def load_with_its_interface(
    name: PolicySource, task: Task, make_env: Callable[[Task], Made], *fields: str
) -> tuple[Policy, Made]:
    """A policy and its environment, whose "observation" and "action" `fields` it may choose."""
    try:
        return _built(name, env := make_env(task)), env
    except (WrongObservation, WrongAction) as wrong:
        field = "action" if isinstance(wrong, WrongAction) else "observation"
        if field not in fields:
            raise
        changed = task.replace(**{field: wrong.wanted})
    return load_with_its_interface(name, changed, make_env, *set(fields) - {field})


def find_factory(name: PolicySource) -> Factory:
    """The function `env -> policy` that `name` stands for."""
    name = as_source(name)
    if callable(name):
        return name
    text = os.fspath(name)
    if text not in plugins.registered("policies"):
        path = checkpoint_path(text)
        if path is not None:
            if path.suffix.lower() != ".safetensors":
                plugins.require_trust(text)
            plugins.search_working_directory()  # for the classes that the checkpoint names
            return partial(plugins.load("checkpoints", path.suffix[1:].lower()), path)
        if ":" in text:
            return find_factory(_import_factory(text))
        if text in plugins.registered("solvers"):
            return SolverFactory(plugins.load("solvers", text))
    return plugins.load("policies", text)


def chooser_of(name: PolicySource) -> Callable[[Task], str] | None:
    """If `name` stands for another policy on each task, the function that names that one."""
    is_registered = isinstance(name, str) and name in plugins.registered("policies")
    return getattr(find_factory(name), "stands_for", None) if is_registered else None


def real_name(name: Source, task: Task) -> Source | str:
    """The policy that a name such as "best-learned" stands for on `task`. Others pass through."""
    return choose(task) if (choose := chooser_of(name)) else name


def versioned(version: int) -> Callable[[Versioned], Versioned]:
    """Set a factory's `version`, which rises whenever the policy's play changes."""

    def mark(factory: Any) -> Any:
        factory.version = version
        return factory

    return mark


def choosing(*keys: str) -> Callable[[Versioned], Versioned]:
    """Set a factory's `chooses`: the discrete choices that its policy makes."""

    def mark(factory: Any) -> Any:
        factory.chooses = keys
        return factory

    return mark


def version_of(name: PolicySource) -> int:
    """A policy's version: its factory's `version`, or 1."""
    version = getattr(find_factory(name), "version", 1)
    return version if type(version) is int and version > 0 else 1


def describe_policy(name: str) -> str:
    """A registered policy in one line, or what must be installed to use it."""
    try:
        return (plugins.load("policies", name).__doc__ or "").strip().partition("\n")[0]
    except ImportError as error:
        return str(error)


def as_source(policy: Any) -> PolicySource:
    """A name, a path or a factory as it is, and a solver or a live model as a factory."""
    if is_solver(policy):
        return SolverFactory(policy)
    for kind in type(policy).__mro__:
        library = kind.__module__.partition(".")[0]
        if library in plugins.registered("models"):
            return plugins.load("models", library)(policy)
    if not callable(policy) and not isinstance(policy, str | os.PathLike):
        raise ValueError(
            f"a policy is {reprlib.repr(policy)}: give names, paths, SB3 models or factories, "
            "one by one"
        )
    return policy


def checkpoint_path(name: str) -> Path | None:
    """The checkpoint file that `name` points to, or None if it is not a path."""
    path = Path(name).expanduser()
    if path.is_dir():
        path /= WEIGHTS_FILE
    if path.is_file():
        return path
    if path.suffix[1:].lower() in plugins.registered("checkpoints"):
        raise ValueError(f"the checkpoint {path} does not exist: check the path")
    return None


def _import_factory(name: str) -> Factory:
    module_name, _, attribute = name.rpartition(":")
    module_name = module_name.removesuffix(".py")
    if not all(part.isidentifier() for part in module_name.split(".")):
        raise ValueError(f"policy {name!r} names no module: write it as package.module:callable")
    factory: Any = plugins.import_module(module_name)
    for part in attribute.split("."):
        factory = getattr(factory, part, None)
    if not callable(factory):
        raise ValueError(f"{module_name} has no function {attribute!r}: name one, env -> policy")
    return factory
