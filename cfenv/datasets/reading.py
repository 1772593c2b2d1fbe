"""Reading a training set, one example at a time."""

import operator
import os
from pathlib import Path
from typing import Any

import numpy as np

from cfenv.datasets.layout import read_manifest, shard_path


class Examples:
    """A training set's examples by number. Each is read from the disk when it is asked for.

    An example is a dict of float32 arrays: "observation" as the environment gives it, "action",
    "score", which is the reward that the action earned, and each UE's "spectral_efficiency".
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).resolve()
        manifest = self.manifest = read_manifest(Path(folder))
        self._record, self._starts = manifest.record, []
        for shard in range(manifest.shard_count):
            if (start := manifest.header_size(self.folder, shard)) is None:
                raise ValueError(
                    f"{shard_path(Path(folder), shard)} is missing or damaged: "
                    "run the same `cfenv dataset` command again, which completes the set"
                )
            self._starts.append(start)

    def __len__(self) -> int:
        return self.manifest.drops

    def __getitem__(self, index: int) -> dict[str, Any]:
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"index is {index}: the set has {len(self)} examples")
        shard, place = divmod(operator.index(index) % len(self), self.manifest.shard_size)
        offset = self._starts[shard] + place * self._record.itemsize
        return _as_dict(np.fromfile(shard_path(self.folder, shard), self._record, 1, offset=offset))


def _as_dict(record: Any) -> Any:
    names = record.dtype.names
    return {name: _as_dict(record[name]) for name in names} if names else record[0].copy()


def load_dataset(folder: str | os.PathLike[str]) -> Examples:
    """Open a training set. For torch, use `cfenv_agents.data.Demonstrations`.

    Args:
        folder: what `cfenv dataset` or `write_dataset` wrote.

    Returns:
        Its examples, which have a length and are read by their number.
    """
    return Examples(folder)
