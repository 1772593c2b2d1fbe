"""Reading a training set, one example at a time."""

import os
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cfenv.datasets.layout import read_manifest, shard_path
from cfenv.support.validation import check_memory

Index: TypeAlias = slice | ArrayLike


class Examples:
    """A training set's examples by number. Each is read from the disk when it is asked for.

    An example is a dict of float32 arrays: "observation" as the environment gives it, "action",
    "score", which is the reward that the action earned, and each UE's "spectral_efficiency".
    A slice, an array of numbers or a mask gives many examples, along a leading axis.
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

    def __getitem__(self, index: Index) -> dict[str, Any]:
        wanted = (
            np.array(range(len(self))[index], int)
            if isinstance(index, slice)
            else np.asarray(index)
        )
        if wanted.dtype == bool and wanted.shape == (len(self),):
            wanted = np.flatnonzero(wanted)
        if wanted.size and wanted.dtype.kind not in "iu":
            raise TypeError(
                f"index is {index!r}: give whole numbers, a slice, or a mask of all examples"
            )
        for number in wanted[(wanted < -len(self)) | (wanted >= len(self))]:
            raise IndexError(f"index is {number}: the set has {len(self)} examples")
        check_memory(
            f"{wanted.size} examples", 2 * wanted.size * self._record.itemsize, "read fewer"
        )
        shards, places = np.divmod(wanted.astype(int) % len(self), self.manifest.shard_size)
        records = np.empty(wanted.shape, self._record)
        for shard in np.unique(shards).tolist():
            own = places[here := shards == shard]
            start = self._starts[shard] + own.min() * self._record.itemsize
            span = np.fromfile(
                shard_path(self.folder, shard), self._record, np.ptp(own) + 1, offset=start
            )
            records[here] = span[own - own.min()]
        return _as_dict(records)


def _as_dict(records: Any) -> Any:
    names = records.dtype.names
    return {name: _as_dict(records[name]) for name in names} if names else records.copy()[()]


def load_dataset(folder: str | os.PathLike[str]) -> Examples:
    """Open a training set. For torch, use `cfenv_agents.data.Demonstrations`.

    Args:
        folder: what `cfenv dataset` or `write_dataset` wrote.

    Returns:
        Its examples, which have a length and are read by their number.
    """
    return Examples(folder)
