"""The unit of benchmark work: all policies on a few drops of one task."""

import random
import sys
import time
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from cfenv.benchmark.drops import Drop
from cfenv.benchmark.entrants import Entrant, Player
from cfenv.benchmark.suite import Part
from cfenv.jobs import single_threaded
from cfenv.validation import finite_array

REFERENCE = "iwmmse"
# A policy's cheaper versions are scored on this share of the drops, and on at least a job's.
CURVE_SHARE = 0.25

# One policy's play on one drop: score, per_ue, seconds, and perhaps error and action.
Record: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class ScoringJob:
    """Scores `entrants` and the reference on `drops`.

    Policies are built anew for each job and the jobs are the same however many workers there
    are, so even a policy with state of its own gets the same scores.
    """

    task_name: str
    part: Part
    drops: range
    entrants: tuple[Entrant, ...]
    keep_actions: bool

    def __call__(self) -> dict[str, Any]:
        """Lists of records, one for each drop: by run and by cutoff for each entrant."""
        task = self.part.task
        reference = _Contest(Entrant(REFERENCE, (REFERENCE,)).players(task)[0])
        runs, cutoffs = {}, {}
        for entrant in self.entrants:
            _seed_globals(self.drops.start)
            players = entrant.players(task)
            is_reference = entrant.sources == (REFERENCE,)
            runs[entrant.name] = [reference] if is_reference else [_Contest(p) for p in players]
            cheaper = getattr(players[0].policy, "cutoffs", {})
            cutoffs[entrant.name] = {
                label: _Contest(Player(policy, players[0].env))
                for label, policy in cheaper.items()
                if self.drops.start < CURVE_SHARE * self.part.drops
            }
        contests = list(dict.fromkeys([reference, *(c for each in runs.values() for c in each)]))
        everyone = contests + [contest for each in cutoffs.values() for contest in each.values()]

        no_precoding = []
        with single_threaded():
            warm_up = Drop(task, "validation", 0, 1)
            for contest in contests:
                contest.decide(warm_up, 0)
            for index in self.drops:
                drop = self.part.drop(index)
                no_precoding.append(drop.score(np.zeros(task.action_size))[0])
                # In a fixed order, the same policy would always meet cold caches.
                for contest in random.Random(index).sample(everyone, len(everyone)):
                    contest.play(drop, index, self.keep_actions)
        return {
            "no_precoding": no_precoding,
            "reference": reference.records,
            "runs": {name: [contest.records for contest in each] for name, each in runs.items()},
            "cutoffs": {
                name: {label: contest.records for label, contest in each.items()}
                for name, each in cutoffs.items()
            },
        }

    def __str__(self) -> str:
        return self.task_name


class _Contest:
    """One player's records."""

    def __init__(self, player: Player) -> None:
        self._policy, self._env = player
        self.records: list[Record] = []

    def decide(self, drop: Drop, index: int) -> Record:
        """The timed action, or why there is none."""
        observation = drop.observation(self._env.task.observation)
        _seed_globals(index)
        self._env.action_space.seed(index)
        start = time.perf_counter()
        try:
            action = self._policy(observation)
            seconds = time.perf_counter() - start
            action = finite_array("action", action, (drop.task.action_size,), float)
        except (Exception, SystemExit) as error:
            seconds = time.perf_counter() - start
            return {"seconds": seconds, "error": f"{type(error).__name__}: {error}"[:500]}
        return {"seconds": seconds, "action": action.clip(-1, 1).astype(np.float32)}

    def play(self, drop: Drop, index: int, keep_action: bool) -> None:
        """Add the record of one drop. A failure scores zero."""
        record = self.decide(drop, index)
        action = record.pop("action", None)
        score, per_ue = (0.0, np.zeros(drop.task.num_ues)) if action is None else drop.score(action)
        if keep_action:
            kept = np.zeros(drop.task.action_size) if action is None else action
            record["action"] = kept.tolist()
        self.records.append({**record, "score": score, "per_ue": per_ue.tolist()})


def _seed_globals(seed: int) -> None:
    """Policies that draw from a global generator must not depend on what ran before them."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if "torch" in sys.modules:
        sys.modules["torch"].default_generator.manual_seed(seed)
