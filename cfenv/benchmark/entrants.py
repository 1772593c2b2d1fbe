"""A submission: a name, and one policy for each training seed."""

import hashlib
import inspect
import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import cloudpickle

from cfenv import plugins
from cfenv.benchmark.results import TrainingBudget
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.envs.task import Task
from cfenv.policies import (
    Policy,
    PolicySource,
    UnsupportedTask,
    WrongObservation,
    checkpoint_path,
    find_factory,
    load_policy,
)


class Player(NamedTuple):
    """A policy ready to act, with the environment that it was built for, which is never reset."""

    policy: Policy
    env: CellFreeUplinkEnv


@dataclass(frozen=True)
class Entrant:
    """What is scored under one name."""

    name: str
    sources: tuple[PolicySource, ...]
    training: TrainingBudget | None = None

    def players(self, task: Task) -> list[Player]:
        """A new policy for each training seed, or UnsupportedTask."""
        players = []
        for source in self.sources:
            policy, env = self._load(source, task)
            players += [Player(each, env) for each in (policy, *getattr(policy, "replicas", ()))]
        return players

    def budget(self, player: Player) -> TrainingBudget | None:
        """What the submitter declared, or else what the policy says of itself."""
        own = getattr(player.policy, "training", None)
        return self.training or (own if isinstance(own, TrainingBudget) else None)

    def identity(self) -> str:
        """Changes with the policy's file, so that saved progress of an edited one is not used."""
        digest = hashlib.sha256(self.name.encode())
        for source in self.sources:
            digest.update(cloudpickle.dumps(source))
            for file in _files_of(source):
                digest.update(file.read_bytes())
        return digest.hexdigest()

    def _load(self, source: PolicySource, task: Task) -> Player:
        find_factory(source)
        try:
            try:
                env = CellFreeUplinkEnv(task)
                return Player(load_policy(source, env), env)
            except WrongObservation as wrong:
                env = CellFreeUplinkEnv(task, observation=wrong.wanted)
                return Player(load_policy(source, env), env)
        except (UnsupportedTask, ImportError):
            raise
        except Exception as error:
            raise ValueError(
                f"policy {self.name!r} could not be built ({type(error).__name__}: {error}). "
                "A factory takes an environment and returns a function observation -> action"
            ) from error


def default_name(source: PolicySource) -> str:
    """A policy's name on the leaderboard, if none is given."""
    if callable(source):
        return str(getattr(source, "__name__", type(source).__name__))
    path = _checkpoint_of(source)
    if path is None:
        return os.fspath(source)
    return path.resolve().parent.name if path.stem == "policy" else path.stem


def _checkpoint_of(source: PolicySource) -> Path | None:
    if callable(source) or os.fspath(source) in plugins.registered("policies"):
        return None
    return checkpoint_path(os.fspath(source))


def _files_of(source: PolicySource) -> list[Path]:
    path = _checkpoint_of(source)
    if path is not None:
        return [path, *sorted(path.parent.glob("*.pkl"))]
    file = getattr(inspect.getmodule(find_factory(source)), "__file__", None)
    return [Path(file)] if file and Path(file).is_file() else []
