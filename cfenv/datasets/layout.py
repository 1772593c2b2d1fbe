"""A training set's folder: a manifest, and shards that are NumPy arrays of records."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from cfenv.support.files import read_stored, write_text
from cfenv.support.validation import Count, Settings

FORMAT_VERSION = 1
MANIFEST = "dataset.json"
SHARDS = "shard-*.npy"
_MAX_MANIFEST_BYTES = 1_000_000


class Manifest(Settings):
    """What a training set holds. Example i is the drop of `env.reset(seed=first_seed + i)`."""

    task: dict[str, Any]  # the fields that differ from the default task's
    observation: str
    policy: str
    checkpoint: str  # the hash of the policy's file, if it has one
    first_seed: int
    drops: Count
    shard_size: Count
    entries: dict[str, Count]  # the observation's lengths by key; a flat one has the key ""
    action_size: Count
    num_ues: Count

    @property
    def record(self) -> np.dtype[Any]:
        """The type of one example in a shard."""
        entries = [(key, "<f4", (size,)) for key, size in sorted(self.entries.items())]
        return np.dtype(
            [
                ("observation", *entries[0][1:])
                if "" in self.entries
                else ("observation", entries),
                ("action", "<f4", (self.action_size,)),
                ("score", "<f4"),
                ("spectral_efficiency", "<f4", (self.num_ues,)),
            ]
        )

    @property
    def shard_count(self) -> int:
        """How many shards the whole set has."""
        return -(-self.drops // self.shard_size)

    def examples_of(self, shard: int) -> range:
        """The numbers of the examples in a shard."""
        return range(self.drops)[shard * self.shard_size : (shard + 1) * self.shard_size]

    def header_size(self, folder: Path, shard: int) -> int | None:
        """Where a shard's records begin, or None if its file is missing or not whole."""
        try:
            records = np.lib.format.open_memmap(shard_path(folder, shard), "r")
        except (FileNotFoundError, ValueError, EOFError):
            return None
        is_whole = records.dtype == self.record and records.shape == (len(self.examples_of(shard)),)
        return int(records.offset) if is_whole else None

    def save(self, folder: Path) -> None:
        """Write the manifest atomically."""
        fields = {"format_version": FORMAT_VERSION, **self.model_dump()}
        write_text(folder / MANIFEST, json.dumps(fields, indent=1) + "\n")


def shard_path(folder: Path, shard: int) -> Path:
    """A shard's file."""
    return folder / SHARDS.replace("*", f"{shard:06}")


def read_manifest(folder: Path) -> Manifest:
    """The manifest in a folder."""
    path = folder / MANIFEST
    if not path.is_file():
        raise ValueError(f"{folder} has no {MANIFEST}: give the folder that `cfenv dataset` wrote")
    return read_stored(Manifest, path, FORMAT_VERSION, _MAX_MANIFEST_BYTES, "write the set again")
