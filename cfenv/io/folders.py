"""A folder of network files, or one file of many drops, as the drops of a task."""

import hashlib
import json
import os
import unicodedata
import warnings
from collections.abc import Collection
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, TypeAlias, cast

from cfenv.channels.batch import check_features
from cfenv.channels.network import Network
from cfenv.io.networks import SUFFIXES, NetworkFile
from cfenv.support.files import file_digest

Portion: TypeAlias = Literal["training", "validation", "test"]
# Fewer networks than this are not split, unless the user gives a share.
FEWEST_TO_SPLIT = 10
TEST_SHARE, VALIDATION_SHARE = 0.2, 0.1
_KEPT_BYTES = 256_000_000
_USUAL = (".npz", ".mat", ".csv")


class NetworkFolder:
    """A folder's network files in order of name, or one file's drops, read when first needed.

    The first are for training, the next tenth for validation, and the last for testing.

    Args:
        path: the folder or the file.
        reading: the options of `load_networks`, as `canonical_options` gives them.
        held_out: the share for testing. With 0, every portion is all of them. None is a fifth,
            or 0 for fewer than ten networks.
        portion: which of them it holds.
        as_before_format_5: the rules under which older results were scored. They split only if
            asked, validate on the training networks, and draw all files' fading from one seed.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        reading: str = "",
        held_out: float | None = 0.0,
        portion: Portion = "training",
        as_before_format_5: bool = False,
    ) -> None:
        self.path, self._reading = Path(path).expanduser().resolve(), reading
        self._shares_one_seed = as_before_format_5
        self._kept: dict[int, Network] = {}
        self._warned: set[str] = set()
        self._file: NetworkFile | None = None
        self._is_file = self.path.is_file()
        if not self._is_file and not self.path.is_dir():
            raise ValueError(
                f"networks is {os.fspath(path)!r}, which does not exist: check the path"
            )
        self.files = [self.path] if self._is_file else self._listing()
        count = len(self._drops() if self._is_file else self.files)
        if held_out is None:
            held_out = TEST_SHARE if count >= FEWEST_TO_SPLIT and not as_before_format_5 else 0.0
        self.held_out = held_out
        border = count - round(held_out * count)
        if held_out and not 0 < border < count:
            raise ValueError(
                f"held_out is {held_out}, which leaves none of the {count} drops in {self.path} on "
                "one side: give a share between 0 and 1 that splits them"
            )
        spared = min(max(round(VALIDATION_SHARE * count), 1), border - 1)
        training = range(border - spared if held_out and not as_before_format_5 else border)
        portions = {
            "training": training,
            "validation": range(training.stop, border),
            "test": range(border, count),
        }
        self.indices = portions[portion] or training
        if not self._is_file:
            self.files = [self.files[index] for index in self.indices]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> Network:
        if index in self._kept:
            return self._kept[index]
        if self._is_file:
            network = self._drops()[self.indices[index]]
        else:
            network = self._only_drop(self.files[index], self.indices[index])
        if index and network.shape != self[0].shape:
            raise ValueError(
                f"{self.files[index]} has M, K, L, N = {network.shape}, and {self.files[0].name} "
                f"has {self[0].shape}: keep one size in a folder"
            )
        if not index or len(self._kept) * network.correlation.nbytes < _KEPT_BYTES:
            self._kept[index] = network
        return network

    @property
    def has_drawn_files(self) -> bool:
        """Whether it is a folder whose files leave their fading to the model."""
        return not self._is_file and self._read(self.files[0]).is_drawn

    def ap_power(self) -> float | None:
        """The APs' power limit in watts, if the files state one."""
        limits = (self._read(file, is_downlink=True).ap_power for file in self.files)
        if (first := next(limits)) is not None and {*limits} - {first}:
            raise ValueError(
                f"the APs' powers differ between the files in {self.path}: give ap_power"
            )
        return first

    def check(self, count: int, features: Collection[str]) -> None:
        """Read the first `count` drops, so that a bad one is refused before any work."""
        for index in range(count):
            check_features(self[index], features, str(self.files[0 if self._is_file else index]))

    def digest(self, indices: range | None = None) -> str:
        """A hash of the contents of all files, or of those that hold the drops `indices`."""
        whole = indices is None or self._is_file
        files = self.files if whole else [self.files[index] for index in indices or ()]
        second = json.loads(self._reading or "{}").get("ue_file")
        files = [*files, *([Path(second)] if second else [])]
        return hashlib.sha256(b"".join(map(file_digest, files))).hexdigest()

    def _listing(self) -> list[Path]:
        files = [
            file
            for file in self.path.iterdir()
            if file.suffix.lower() in SUFFIXES
            and not file.name.startswith((".", "~$"))
            and not file.stem.endswith("-precoders")  # what `cfenv solve` leaves beside a network
        ]
        if not files:
            raise ValueError(f"{self.path} holds no networks: add {', '.join(_USUAL)} files")
        # Beside the usual kinds of file, the others are likely to be notes or results.
        chosen = [file for file in files if file.suffix.lower() in _USUAL] or files
        if others := sorted(file.name for file in {*files} - {*chosen} if file.suffix != ".txt"):
            message = f"{others[0]} in {self.path} is left out beside {', '.join(_USUAL)} files"
            warnings.warn(f"{message}: if it is a network, save it as one of them", stacklevel=2)
        # Windows would sort paths without regard to case, and macOS may split accented letters.
        return sorted(chosen, key=lambda file: unicodedata.normalize("NFC", file.name))

    def _drops(self) -> NetworkFile:
        self._file = self._file or self._read(self.path)
        return self._file

    def _only_drop(self, path: Path, place: int) -> Network:
        if len(file := self._read(path)) > 1:
            raise ValueError(
                f"{path} holds {len(file)} drops: give that file instead of its folder"
            )
        return file[0] if self._shares_one_seed else file.with_own_fading(place)

    def _read(self, path: Path, is_downlink: bool = False) -> NetworkFile:
        try:
            status = path.stat()
            read = _read_once if self._is_file else _read_once.__wrapped__
            state = status.st_ino, status.st_mtime_ns, status.st_size
            file = read(path, self._reading, is_downlink, state)
        except ValueError as error:
            remedy = (
                ". For a task, give that as --read NAME=VALUE (reading={NAME: VALUE} in Python)"
            )
            raise ValueError(f"{error}{remedy * ('in Python)' in str(error))}") from None
        # The files of one folder tend to share their faults.
        if not self._warned >= set(file.report.warnings):
            self._warned.update(file.report.warnings)
            file.warn()
        return file

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_kept": {}, "_file": None}


@lru_cache(maxsize=2)
def _read_once(path: Path, reading: str, is_downlink: bool, state: tuple[int, ...]) -> NetworkFile:
    """A file's drops, which all of a process's environments share while its `state` is the same."""
    options = json.loads(reading or "{}")
    return NetworkFile(path, options.pop("seed", 0), is_downlink, **options)


def canonical_options(options: object) -> str:
    """Options of `load_networks` as text that a task can hold, hash and store."""
    try:
        given = json.loads(options or "{}") if isinstance(options, str | None) else options
        named = dict(cast(Any, given))
        if named.get("ue_file"):
            named["ue_file"] = os.fspath(Path(named["ue_file"]).expanduser().resolve())
        return json.dumps(named, sort_keys=True) if named else ""
    except (TypeError, ValueError):
        raise ValueError(
            "it is not a dict of plain values: give options of cfenv.load_networks, such as "
            "{'axes': 'BMK'}"
        ) from None
