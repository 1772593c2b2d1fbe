"""A folder of network files as a sequence of drops."""

import hashlib
import os
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import Any

from cfenv.io.files import file_digest
from cfenv.io.networks import SUFFIXES, load_network
from cfenv.radio.batch import check_features
from cfenv.radio.network import Network

_KEPT_BYTES = 256_000_000


class NetworkFolder:
    """The .npz, .mat and .csv files of a folder, in order of name, read when first needed."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        if not self.path.is_dir():
            raise ValueError(f"networks is {os.fspath(path)!r}, which is no folder: check the path")
        files = (
            file
            for file in self.path.iterdir()
            if file.suffix.lower() in SUFFIXES
            and not file.name.startswith((".", "~$"))
            and not file.stem.endswith("-precoders")  # what `cfenv solve` leaves beside a network
        )
        # Windows would sort paths without regard to case, and macOS may split accented letters.
        self.files = sorted(files, key=lambda file: unicodedata.normalize("NFC", file.name))
        if not self.files:
            raise ValueError(f"{self.path} holds no networks: add {', '.join(SUFFIXES)} files")
        self._kept: dict[int, Network] = {}

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> Network:
        if index in self._kept:
            return self._kept[index]
        network = load_network(self.files[index])
        if index and network.shape != self[0].shape:
            raise ValueError(
                f"{self.files[index]} has M, K, L, N = {network.shape}, and {self.files[0].name} "
                f"has {self[0].shape}: keep one size in a folder"
            )
        if not index or len(self._kept) * network.correlation.nbytes < _KEPT_BYTES:
            self._kept[index] = network
        return network

    def check(self, count: int, features: Collection[str]) -> None:
        """Read the first `count` files, so that a bad one is refused before any work."""
        for index in range(count):
            check_features(self[index], features, str(self.files[index]))

    def digest(self, indices: range | None = None) -> str:
        """A hash of the contents of all files, or of those with these `indices`."""
        files = self.files if indices is None else [self.files[index] for index in indices]
        return hashlib.sha256(b"".join(map(file_digest, files))).hexdigest()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kept": {}}
