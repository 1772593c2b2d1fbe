"""Named numeric arrays in files. Nothing is unpickled, and sizes are checked before reading."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cfenv.io.containers import Hdf5, Mat, Npy, Npz, refuse_octave
from cfenv.support.arrays import Array
from cfenv.support.files import atomic, check_file, refuse_overwrite
from cfenv.support.validation import check_memory

MAX_BYTES = 4e9
SUFFIXES = (".npz", ".mat", ".npy", ".h5", ".hdf5")
# Reading a variable holds it twice for a moment.
_COPIES = 2
_MOST_LISTED = 20


class VariableFile:
    """The arrays of a file, each read on request.

    A field of a struct is named "struct.field", and an array in an HDF5 group "group/array". The
    elements of a cell or struct array become trailing axes if they have one shape, and are named
    "cell{1}", … if not. A .npy file's one array is named "array".

    Attributes:
        names: all variables.
        shapes: those of the numeric ones.
        units: those that the file states apart from the names.
        is_matlab: whether the file has MATLAB's conventions.
    """

    def __init__(self, path: Path) -> None:
        check_file(path, MAX_BYTES)
        with path.open("rb") as file:
            start = file.read(128)
        refuse_octave(path, start)
        suffix, is_hdf5 = path.suffix.lower(), start.startswith((b"MATLAB 7.3", b"\x89HDF"))
        self.path, self.is_matlab = path, suffix == ".mat" or start.startswith(b"MATLAB")
        with self._explained():
            if suffix in (".npz", ".npy"):
                self._container: Any = (Npy if start.startswith(b"\x93NUMPY") else Npz)(path)
            else:
                self._container = (
                    Hdf5(path, self.is_matlab) if is_hdf5 or not self.is_matlab else Mat(path)
                )
        listing = self._container.listing
        self.names, self.units = list(listing), self._container.units
        self.shapes: dict[str, tuple[int, ...]] = {
            n: s for n, s in listing.items() if s is not None
        }

    def __contains__(self, name: str) -> bool:
        return name in self._container.listing

    def close(self) -> None:
        """Release the file, if it is held open."""
        getattr(self._container, "close", lambda: None)()

    def listing(self) -> str:
        """The numeric variables and their shapes, for a message."""
        largest = sorted(self.shapes, key=lambda name: -math.prod(self.shapes[name]))
        shown = [f"{name} {self.shapes[name]}" for name in largest[:_MOST_LISTED]]
        return ", ".join(shown + ["…"] * (len(largest) > len(shown))) or "no numeric array"

    def read(self, name: str) -> Array:
        """One variable, with MATLAB's order of axes if it comes from there."""
        if name not in self.shapes:
            raise ValueError(
                f"{name} in {self.path} is not a plain numeric array (text and objects are never "
                "loaded): save it as one"
            )
        size = _COPIES * self._container.size(name)
        check_memory(f"{name} in {self.path}, of shape {self.shapes[name]},", size, "save less")
        with self._explained():
            return self._container.read(name)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Each parser has its own errors for a damaged file.
            if str(self.path) in str(error) and type(error) is ValueError:
                raise
            raise ValueError(
                f"{self.path} is truncated or damaged, or is not a {self.path.suffix} file "
                f"({type(error).__name__}: {error}): save or copy it again"
            ) from None


def write_variables(path: Path, variables: Mapping[str, Any], overwrite: bool) -> None:
    """Write arrays atomically, as .npz or as a v7 .mat file."""
    check_writable(path, overwrite)
    with atomic(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".npz":
            np.savez_compressed(file, **variables)
        else:
            from scipy.io import savemat

            for name, values in variables.items():
                check_matlab_size(path, name, np.asarray(values).nbytes)
            savemat(file, variables, do_compression=True)


def check_matlab_size(path: Path, name: str, size: float) -> None:
    """Refuse an array of so many bytes if `path` is a .mat file that MATLAB could not read then."""
    if path.suffix.lower() == ".mat" and size >= 2**31:
        raise ValueError(
            f"{name} would take {size / 1e9:.3g} GB, past the 2.1 GB that an array in {path} may "
            "have: write a .npz file, or fewer drops"
        )


def check_writable(path: Path, overwrite: bool) -> None:
    """Refuse a path that `write_variables` would not write."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path} has the suffix {path.suffix!r}: use .npz or .mat")
    refuse_overwrite(path, overwrite)
