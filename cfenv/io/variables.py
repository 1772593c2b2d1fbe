"""Named numeric arrays in .npz and .mat files. Nothing is unpickled, and sizes come first."""

import contextlib
import math
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cfenv.arrays import Array
from cfenv.io.files import atomic, check_file, refuse_overwrite
from cfenv.validation import check_memory

MAX_BYTES = 4e9
# Reading, reordering and checking a variable hold a few complex copies of it.
_BYTES_PER_ENTRY = 64
_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class VariableFile:
    """The arrays of a file, each read on request. `shapes` lists the numeric ones."""

    def __init__(self, path: Path) -> None:
        check_file(path, MAX_BYTES)
        self.path = path
        with path.open("rb") as file:
            start = file.read(128)
        self._reader: type[_Npz | _Mat | _Hdf5] = _Mat
        if path.suffix.lower() == ".npz":
            self._reader = _Npz
        elif start.startswith((b"MATLAB 7.3", b"\x89HDF")):
            self._reader = _Hdf5
        elif start.startswith(b"# Created by Octave"):
            raise ValueError(f"{path} is in Octave's text format: save it with `save -v7`")
        with self._explained():
            listing = self._reader.listing(path)
        self.shapes = {name: shape for name, shape in listing.items() if shape is not None}
        self._other = listing.keys() - self.shapes.keys()

    def __contains__(self, name: str) -> bool:
        return name in self.shapes or name in self._other

    def read(self, name: str) -> Array:
        """One variable, with MATLAB's order of axes if it comes from there."""
        if name not in self.shapes:
            raise ValueError(
                f"{name} in {self.path} is not a plain numeric array (objects, cells and structs "
                "are never loaded): save it as one"
            )
        size = _BYTES_PER_ENTRY * math.prod(self.shapes[name])
        check_memory(f"{name} in {self.path}, of shape {self.shapes[name]},", size, "save less")
        with self._explained():
            return self._reader.read(self.path, name)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Each parser has its own errors for a damaged file.
            raise ValueError(
                f"{self.path} is truncated, damaged or no {self.path.suffix} file "
                f"({type(error).__name__}: {error}): save or copy it again"
            ) from None


class _Npz:
    @staticmethod
    def listing(path: Path) -> dict[str, tuple[int, ...] | None]:
        shapes: dict[str, tuple[int, ...] | None] = {}
        with zipfile.ZipFile(path) as archive:
            for member in archive.namelist():
                if member.endswith(".npy"):
                    with archive.open(member) as file:
                        old = np.lib.format.read_magic(file) == (1, 0)
                        header = np.lib.format.read_array_header_2_0
                        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else header)(
                            file
                        )
                    shapes[member[:-4]] = shape if dtype.kind in "biufc" else None
        return shapes

    @staticmethod
    def read(path: Path, name: str) -> Array:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]


class _Mat:
    @staticmethod
    def listing(path: Path) -> dict[str, tuple[int, ...] | None]:
        from scipy.io import whosmat

        with path.open("rb") as file:
            listing = whosmat(file)
            if file.tell() > path.stat().st_size:
                raise EOFError("the last variable runs past the end of the file")
        return {name: shape if kind in _NUMERIC_CLASSES else None for name, shape, kind in listing}

    @staticmethod
    def read(path: Path, name: str) -> Array:
        from scipy.io import loadmat

        return loadmat(path, variable_names=[name])[name]


class _Hdf5:
    """MATLAB's v7.3 files: HDF5 with the axes reversed and complex numbers as pairs."""

    @staticmethod
    def listing(path: Path) -> dict[str, tuple[int, ...] | None]:
        import h5py

        def shape(file: Any, name: str) -> tuple[int, ...] | None:
            # Links and external storage would read other files.
            if not isinstance(file.get(name, getlink=True), h5py.HardLink):
                return None
            item = file[name]
            if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
                return None
            kind = item.attrs.get("MATLAB_class", b"double")
            numeric = item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
            if not numeric or (kind if isinstance(kind, str) else kind.decode()) == "char":
                return None
            return (0, 0) if item.attrs.get("MATLAB_empty") else item.shape[::-1]

        with h5py.File(path, "r") as file:
            return {name: shape(file, name) for name in file if not name.startswith("#")}

    @staticmethod
    def read(path: Path, name: str) -> Array:
        import h5py

        with h5py.File(path, "r") as file:
            if file[name].attrs.get("MATLAB_empty"):
                return np.empty((0, 0))
            values = np.asarray(file[name][()])
        return (values["real"] + 1j * values["imag"] if values.dtype.names else values).T


def write_variables(path: Path, variables: Mapping[str, Any], overwrite: bool) -> None:
    """Write arrays atomically, as .npz or as a v7 .mat file."""
    check_writable(path, overwrite)
    with atomic(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".npz":
            np.savez_compressed(file, **variables)
        else:
            from scipy.io import savemat

            savemat(file, variables, do_compression=True)


def check_writable(path: Path, overwrite: bool) -> None:
    """Refuse a path that `write_variables` would not write."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path} has the suffix {path.suffix!r}: use .npz or .mat")
    refuse_overwrite(path, overwrite)
