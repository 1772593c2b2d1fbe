"""`cfenv.check_part`, and the tasks in which it tries a part."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

from cfenv.benchmark import episode_checks as episodes
from cfenv.benchmark import reward_checks as rewards
from cfenv.receivers import MaximumRatio
from cfenv.receivers.base import Receiver
from cfenv.receivers.precoders import Precoders
from cfenv.support.arrays import Array
from cfenv.support.parts import Part
from cfenv.support.registry import find
from cfenv.tasks.dynamics import Dynamics, Generators, Outcome
from cfenv.tasks.state import EpisodeState
from cfenv.tasks.task import Task, load_task

_FIELDS = {
    "objectives": "objective",
    "receivers": "receiver",
    "channels": "fading",
    "dynamics": "dynamics",
    "knowledge": "knowledge",
}
_SMALL = {"num_aps": 5, "num_ues": 4, "ap_antennas": 2, "ue_antennas": 2, "samples": 16}
_STEPS, _MOST_STEPS = 3, 16
_PROMISES = {
    "replays repeat": episodes.replays,
    "forks are independent": episodes.forks,
    "the forms of the environment agree": episodes.forms,
    "the benchmark plays what the environment does": episodes.benchmark,
    "its claims hold": rewards.claims,
    "actions can say each value": rewards.choices,
    "a limit holds everywhere": rewards.limits,
    "solvers and torch see the environment's reward": rewards.rewards,
    "slopes match finite differences": rewards.slopes,
}


class BrokenPromise(ValueError):
    """Raised by `check_part`. It says which promise the part breaks, and how to keep it."""


def check_part(part: object, **fields: object) -> None:
    """Test a part of your own, of any kind.

    It plays a few small episodes, and raises `BrokenPromise` unless replays repeat, all forms of
    the environment and the benchmark agree, claims and limits hold, and slopes are right.

    Args:
        part: the class or an instance.
        **fields: fields of the task to test it in, if it needs others than a small default one's.
    """
    if not issubclass(part if isinstance(part, type) else type(part), Part):
        raise ValueError(
            f"part is {part!r}: give a subclass of one of the six kinds, or an instance"
        )
    own: Part = find(part if isinstance(part, type) else type(part), part)
    decisions = {"decisions": (own,) if isinstance(own, Precoders) else ("precoders", own)}
    tasks = _tasks({_FIELDS[own.group]: own} if own.group in _FIELDS else decisions, fields)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no gradient flows")
        for task, (promise, check) in itertools.product(tasks, _PROMISES.items()):
            for fault in check(task):
                raise BrokenPromise(f"{own!r} breaks the promise that {promise}: {fault}")


def _tasks(own: dict[str, Any], fields: dict[str, Any]) -> Iterator[Task]:
    """A plain task, one with further choices, and for knowledge one whose network changes."""
    receiver = find(Receiver, (own | fields).get("receiver", MaximumRatio.name))
    has_precoders = receiver.choice.key == Precoders.key
    sizes = _SMALL if has_precoders else _SMALL | {"ue_antennas": 1}
    sizes = {"samples": _SMALL["samples"]} if "networks" in fields else sizes
    task = load_task(**sizes | own | fields)
    if "episode_length" not in fields:
        task = task.replace(episode_length=min(max(task.episode_length, _STEPS), _MOST_STEPS))
    yield task
    if "decisions" not in fields and has_precoders:
        serving = ["serving"] * ("clusters" in task.receiver.supports)
        more = [name for name in ("pilots", *serving) if not task.chooses(name)]
        if not task.chooses("pilot_matrices"):
            yield task.replace(decisions=(*task.decisions, *more))
    if "knowledge" in own and "dynamics" not in fields:
        yield task.replace(dynamics=_Redrawn())


class _Redrawn(Dynamics):
    """A new network after each step, which gives knowledge a past to confuse with the present."""

    name = "redrawn"

    def outcome(self, episodes: EpisodeState, rows: Array, info: dict[str, Array]) -> Outcome:
        return Outcome(episodes.objective(rows, info), info)

    def advance(
        self,
        episodes: EpisodeState,
        rows: Array,
        actions: Array,
        outcome: Outcome,
        generators: Generators,
    ) -> None:
        for row, rng in zip(rows, generators, strict=True):
            network = episodes.networks[row]
            fades = rng.uniform(0.1, 1, network.gains.shape)[..., None, None]
            episodes.networks[row] = network.changed(correlation=fades * network.correlation)
