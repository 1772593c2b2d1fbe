"""One policy's play on one drop after another, with its failures recorded rather than raised."""

import base64
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from cfenv.benchmark.batches import BatchTimer, batch_seconds, batch_size
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.rollouts import Rollout, roll_out
from cfenv.benchmark.time_limit import OutOfTime, TimeLimit
from cfenv.envs.methods import Player
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.task import OBSERVATION_KINDS, Task

# One policy's play on one drop: score, per_ue, seconds, metrics, and perhaps error and action.
Record: TypeAlias = dict[str, Any]

# A policy that runs out of time this often in one job would keep the run going for days.
MAX_TIMEOUTS = 3
_WARM_UP_STEPS = 12
# Timing a batch decides each of its places about this often.
_BATCH_CALLS = 10


class Scorecard:
    """One policy's records. `seed` seeds the global generators."""

    def __init__(
        self, name: str, player: Player, seed: Callable[[int], None], limit: float
    ) -> None:
        self.name, self._seed, self._limit = name, seed, limit
        self.player = self._policy, self._env = player
        self._timeouts = 0
        self._rollouts: list[Rollout] = []
        self.records: list[Record] = []

    def warm_up(self, drop: Drop, task: Task | None = None) -> list[float]:
        """Play the start of a drop that does not count. Gives each UE's SE, if it succeeds."""
        played = self.attempt(drop, 0, task or self._env.task, _WARM_UP_STEPS)
        return played.per_ue.tolist() if isinstance(played, Rollout) else []

    def play(self, drop: Drop, index: int, keep_action: bool, where: str = "") -> Record:
        """Add the record of drop `index` of the task `where`."""
        start, task = time.perf_counter(), drop.task
        played = self.attempt(drop, index, self._env.task)
        record: Record = {}
        if isinstance(played, str):
            record["error"] = played
            silence = np.zeros(drop.actions_shape)
            played = Rollout(0.0, np.zeros(task.num_ues), silence, time.perf_counter() - start, {})
        if self._timeouts >= MAX_TIMEOUTS:
            raise TimeoutError(
                f"{self.name} passed the time limit of {self._limit:g} s {MAX_TIMEOUTS} times, "
                f"last on drop {index} of {where}: fix it, or raise --time-limit"
            )
        record |= {
            "score": played.score,
            "per_ue": played.per_ue.tolist(),
            "seconds": played.seconds,
        }
        record["metrics"] = played.metrics
        if keep_action:
            record["action"] = base64.b64encode(played.actions.astype("<f4").tobytes()).decode()
        self.records.append(record)
        self._rollouts.append(played)
        return record

    @property
    def seconds(self) -> float:
        """The median time of the decisions so far."""
        return float(np.median([record["seconds"] for record in self.records]))

    def time_batch(self, drop_of: Callable[[int], Drop], timer: BatchTimer | None = None) -> Record:
        """The "seconds" of a decision in a batch of the first "drops" played, or the "error".

        With a `timer`, that batch is only the warm-up for its "ratio". The record is empty if the
        policy has no `batch`, or has failed on a drop.
        """
        if not callable(getattr(self._policy, "batch", None)) or any(
            "error" in record for record in self.records
        ):
            return {}
        self._seed(0)
        singles, task = self._rollouts[: batch_size(self.seconds)], self._env.task

        def measure() -> Record:
            seconds = batch_seconds(self._policy, task, drop_of, singles)
            ratio = (
                {} if timer is None else {"ratio": timer.ratio(self._policy, task, len(singles))}
            )
            return {"seconds": seconds, "drops": len(singles), **ratio}

        try:
            return TimeLimit(self._limit * len(singles) * _BATCH_CALLS).run(measure)
        except (Exception, SystemExit, OutOfTime) as error:
            return {"error": describe(error)}

    def explain_failures(self, warm_up: Drop) -> None:
        """If the policy failed on every drop, see whether another kind of observation suits it."""
        if self._timeouts or not self.records or not all("error" in r for r in self.records):
            return
        for kind in OBSERVATION_KINDS:
            if kind != self._env.task.observation and self.warm_up(
                warm_up, self._env.task.replace(observation=kind)
            ):
                hint = f". It runs on the {kind!r} observation: set factory.observation = {kind!r}"
                for record in self.records:
                    record["error"] += hint
                return

    def attempt(
        self, drop: Drop, index: int, task: Task, steps: int | None = None
    ) -> Rollout | str:
        """The rollout, or why there is none."""
        self._seed(index)
        self._env.action_space.seed(index)
        limit = TimeLimit(self._limit)
        try:
            return limit.run(
                lambda: roll_out(
                    drop, self._policy, task, steps=steps, before_decision=limit.restart
                )
            )
        except (Exception, SystemExit, OutOfTime) as error:
            self._timeouts += isinstance(error, OutOfTime)
            return describe(error)


class SharedRun:
    """Plays all of a policy's `cutoffs` on a one-step drop, in one run of its `cutoff_actions`.

    That method takes an observation and yields each cut-off's action in turn. A cut-off's time is
    that of the run so far.
    """

    def __init__(
        self, name: str, player: Player, seed: Callable[[int], None], limit: float
    ) -> None:
        self._policy: Any = player.policy
        self._actions: Iterator[Array] | None = None
        self.scorecards = {
            label: Scorecard(name, Player(self._next_action, player.env), seed, limit)
            for label in getattr(player.policy, "cutoffs", {})
        }

    def play(self, drop: Drop, index: int, keep_action: bool, where: str = "") -> None:
        """Add the record of drop `index` to each of `scorecards`."""
        self._actions, seconds = None, 0.0
        for scorecard in self.scorecards.values():
            record = scorecard.play(drop, index, keep_action, where)
            seconds = record["seconds"] = seconds + record["seconds"]

    def _next_action(self, observation: Observation) -> Array:
        if self._actions is None:
            self._actions = self._policy.cutoff_actions(observation)
        return next(self._actions)


def describe(error: BaseException) -> str:
    """An error as a result records it."""
    return f"{type(error).__name__}: {error}"[:500]


def actions_of(records: list[Record]) -> Array:
    """The kept actions, (drops, steps · action size)."""
    return np.array([np.frombuffer(base64.b64decode(r["action"]), "<f4") for r in records])
