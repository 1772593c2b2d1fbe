"""A teacher's examples as jobs, and a training set's shards as their journal."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cfenv.benchmark.generators import borrowed_generators
from cfenv.benchmark.jobs import Done, Job, single_threaded
from cfenv.benchmark.runner import Journal
from cfenv.benchmark.submissions import Submission
from cfenv.datasets.layout import Manifest, shard_path
from cfenv.envs.policies import as_action
from cfenv.support.arrays import Array
from cfenv.support.files import atomic
from cfenv.tasks.observer import Observer
from cfenv.tasks.task import Task

# Another processor rounds differently, and on a rare drop a solver then stops one update apart.
_SAME_ACTION, _RARE, _SAME_SCORE = 1e-3, 0.02, 1e-2


@dataclass(frozen=True)
class ShardJob(Job):
    """Makes the examples of some `seeds`."""

    task: Task
    teacher: Submission
    record: np.dtype[np.void]
    seeds: range

    def __call__(self) -> Array:
        records, observer = np.zeros(len(self.seeds), self.record), Observer(self.task)
        policy, env = self.teacher.players(self.task)[0]
        with borrowed_generators() as seed_globals, single_threaded():
            for record, seed in zip(records, self.seeds, strict=True):
                seed_globals(seed % 2**32)
                if callable(reset := getattr(policy, "reset", None)):
                    reset()
                seen, _ = env.reset(seed=seed)
                shown = observer.one(env.episodes)
                record["observation"] = tuple(shown.values()) if isinstance(shown, dict) else shown
                record["action"] = as_action(policy(seen), self.task.action_size, self.task)
                _, record["score"], _, _, info = env.step(record["action"])
                record["spectral_efficiency"] = info["spectral_efficiency"]
        return records

    def difference(self, output: Array, replayed: Array, same_machine: bool) -> str:
        again = replayed[: len(output)]
        moved = (abs(output["action"] - again["action"]) > _SAME_ACTION).any(-1)
        if moved.mean() <= _RARE and np.allclose(
            output["score"], again["score"], _SAME_SCORE, 1e-6
        ):
            return ""
        return f"{self.teacher.name} now plays the drops from seed {self.seeds.start} differently"

    def __str__(self) -> str:
        return f"{self.teacher.name}, seeds {self.seeds.start} to {self.seeds.stop - 1}"


class Shards(Journal):
    """The whole shards in a `folder` that holds the set of a `manifest`."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        super().__init__()
        self._folder, self._manifest = folder, manifest

    def finished(self) -> list[int]:
        shards = range(self._manifest.shard_count)
        return [shard for shard in shards if self._manifest.header_size(self._folder, shard)]

    def read(self, index: int) -> Done:
        return Done(np.load(shard_path(self._folder, index)), {})

    def write(self, index: int, done: Done) -> None:
        with atomic(shard_path(self._folder, index)) as path, path.open("wb") as file:
            np.save(file, done.output)

    def disown(self, reason: str, repeats: bool) -> None:
        # These are the user's data, so they are never thrown away unasked.
        if repeats:
            raise FileExistsError(
                f"{self._folder} holds a set whose policy gave other actions, as {reason}: undo "
                "the change to the policy, choose another folder, or pass --overwrite"
            )
        warnings.warn(
            f"{self._manifest.policy} plays differently each time, so nothing shows that it is "
            f"still the policy that began {self._folder}: seed its generator inside the factory",
            stacklevel=5,
        )
