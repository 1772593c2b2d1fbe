"""A teacher's examples, and whether two lots of them come from the same teacher."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cfenv.benchmark.generators import borrowed_generators
from cfenv.benchmark.running import single_threaded
from cfenv.benchmark.scoring import build_policies
from cfenv.benchmark.submissions import Submission
from cfenv.envs.coercion import as_action
from cfenv.support.arrays import Array
from cfenv.tasks.observer import Observer
from cfenv.tasks.task import Task

# Another processor rounds differently, and on a rare drop a solver then stops one update apart.
_SAME_ACTION, _RARE, _SAME_SCORE = 1e-3, 0.02, 1e-2
_TRIAL_DROPS = 2


@dataclass(frozen=True)
class ShardJob:
    """Makes the examples of some `seeds`. If `trial` is given, the teacher must first repeat it."""

    task: Task
    teacher: Submission
    record: np.dtype[Any]
    seeds: range
    trial: Array | None = None

    def __call__(self) -> Array:
        if self.trial is not None and not same_teacher(self.trial, self._play_trial()):
            raise ValueError(
                f"{self.teacher.name} now plays differently than when this run began: give all "
                "workers the same files as this machine, and leave them as they are until the end"
            )
        records, observer = np.zeros(len(self.seeds), self.record), Observer(self.task)
        with borrowed_generators() as seed_globals:
            policy, env = build_policies(self.teacher, self.task, seed_globals)[0]
            with single_threaded():
                for record, seed in zip(records, self.seeds, strict=True):
                    seed_globals(seed % 2**32)
                    if callable(reset := getattr(policy, "reset", None)):
                        reset()
                    seen, _ = env.reset(seed=seed)
                    shown = observer.one(env.episodes)
                    record["observation"] = (
                        tuple(shown.values()) if isinstance(shown, dict) else shown
                    )
                    record["action"] = as_action(policy(seen), self.task.action_size, self.task)
                    _, record["score"], _, _, info = env.step(record["action"])
                    record["spectral_efficiency"] = info["spectral_efficiency"]
        return records

    def repeatable_trial(self) -> Array | None:
        """A few examples that tell this teacher from another, or None if it never repeats them."""
        first, second = self._play_trial(), self._play_trial()
        return first if same_teacher(first, second) else None

    def _play_trial(self) -> Array:
        return replace(self, seeds=range(_TRIAL_DROPS), trial=None)()

    def __str__(self) -> str:
        return f"the drops of seeds {self.seeds.start} to {self.seeds.stop - 1}"


def same_teacher(first: Array, second: Array) -> bool:
    """Whether two arrays of examples on the same drops differ by rounding alone."""
    moved = (abs(first["action"] - second["action"]) > _SAME_ACTION).any(-1)
    alike = np.isclose(first["score"], second["score"], _SAME_SCORE, 1e-6)
    return bool(moved.mean() <= _RARE and alike.all())
