"""The formats of array files. Each has a `listing` of shapes by name, and can `read` a name.

A shape is None for a variable that is not numeric.
"""

import contextlib
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from cfenv.arrays import Array
from cfenv.validation import check_memory

Shape = tuple[int, ...]

_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_DEEPEST = 6
_COMPRESSED_ELEMENT = 15
_OCTAVE_STARTS = {b"# Created by Octave": "text", b"# name:": "text", b"Octave-1-": "binary"}


def refuse_octave(path: Path, start: bytes) -> None:
    """Name a file in one of Octave's own formats as such, from its first bytes."""
    if start.startswith(b"\x1f\x8b"):  # save -zip
        with contextlib.suppress(zlib.error), path.open("rb") as file:
            start = zlib.decompressobj(31).decompress(file.read(4096), 128)
    for mark, kind in _OCTAVE_STARTS.items():
        if start.startswith(mark):
            raise _octave_error(path, kind)


def _octave_error(path: Path, kind: str) -> ValueError:
    return ValueError(
        f"{path} is in Octave's {kind} format: load it in Octave, and save it again with "
        "`save -v7 FILE.mat`"
    )


class _Leaf(NamedTuple):
    """A numeric array within a tree of structs and cells."""

    shape: Shape
    read: Callable[[], Array]


Leaves = dict[str, _Leaf | None]


def _merged(name: str, shape: Shape, elements: list[Leaves]) -> Leaves:
    """The leaves of a cell or struct array of this `shape`, from its elements' in column order.

    An element's leaves are named by their path within it.
    """
    outer = tuple(length for length in shape if length != 1)
    leaves: Leaves = {}
    for path in dict.fromkeys(path for element in elements for path in element):
        each = [element.get(path) for element in elements]
        numeric = [leaf for leaf in each if leaf is not None]
        if not numeric:
            leaves[name + path] = None
        elif len(numeric) == len(each) and len({leaf.shape for leaf in numeric}) == 1:
            leaves[name + path] = _Leaf(numeric[0].shape + outer, partial(_stacked, numeric, outer))
        else:
            leaves |= {f"{name}{{{i + 1}}}{path}": leaf for i, leaf in enumerate(each) if leaf}
    return leaves or {name: None}


def _stacked(leaves: list[_Leaf], outer: Shape) -> Array:
    return np.stack([leaf.read() for leaf in leaves], -1).reshape(
        leaves[0].shape + outer, order="F"
    )


class _Tree:
    """A file whose variables have been found as leaves."""

    def __init__(self, leaves: Leaves) -> None:
        self._leaves: Any = leaves
        self.listing = {name: leaf and leaf.shape for name, leaf in leaves.items()}

    def read(self, name: str) -> Array:
        return self._leaves[name].read()


def _npy_shape(file: IO[bytes]) -> Shape | None:
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    return shape if dtype.kind in "biufc" else None


class Npy(_Tree):
    """NumPy's file of one array."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            shape = _npy_shape(file)
        super().__init__({"array": None if shape is None else _Leaf(shape, partial(np.load, path))})


class Npz(_Tree):
    """NumPy's archive of named arrays."""

    def __init__(self, path: Path) -> None:
        def read(name: str) -> Array:
            with np.load(path, allow_pickle=False) as archive:
                return archive[name]

        leaves: Leaves = {}
        with zipfile.ZipFile(path) as archive:
            for name in (each[:-4] for each in archive.namelist() if each.endswith(".npy")):
                with archive.open(f"{name}.npy") as file:
                    shape = _npy_shape(file)
                leaves[name] = None if shape is None else _Leaf(shape, partial(read, name))
        super().__init__(leaves)


class Mat(_Tree):
    """MATLAB's files up to v7. A struct or a cell must be loaded to be listed."""

    def __init__(self, path: Path) -> None:
        from scipy.io import loadmat, whosmat

        def read(name: str) -> Array:
            values = loadmat(path, variable_names=[name])[name]
            return values.toarray() if hasattr(values, "toarray") else values

        leaves: Leaves = {}
        with path.open("rb") as file:
            listing = whosmat(file)
            if file.tell() > path.stat().st_size:
                raise EOFError("the last variable runs past the end of the file")
            nested = any(kind in ("struct", "cell") for _, _, kind in listing)
            sizes = list(_expanded_sizes(file)) if nested else []
        for place, (name, shape, kind) in enumerate(listing):
            if kind in ("struct", "cell"):
                check_memory(f"{name} in {path}", 4 * sizes[place], "save the file without it")
                leaves |= _loaded_leaves(name, read(name), 0)
            else:
                is_numeric = kind in _NUMERIC_CLASSES or kind == "sparse"
                leaves[name] = _Leaf(shape, partial(read, name)) if is_numeric else None
        super().__init__(leaves)


def _expanded_sizes(file: IO[bytes]) -> Iterator[int]:
    """The bytes of each variable of a v5 to v7 file once it is decompressed."""
    file.seek(126)
    tag = struct.Struct("<II" if file.read(2) == b"IM" else ">II")
    while len(head := file.read(tag.size)) == tag.size:
        (kind, length), start = tag.unpack(head), file.tell()
        if kind == _COMPRESSED_ELEMENT:
            yield tag.unpack(
                zlib.decompressobj().decompress(file.read(min(length, 4096)), tag.size)
            )[1]
        else:
            yield length
        file.seek(start + length)


def _loaded_leaves(name: str, value: Any, depth: int) -> Leaves:
    if not isinstance(value, np.ndarray) or depth > _DEEPEST:
        return {name: None}
    if value.dtype.kind in "biufc":
        return {name: _Leaf(value.shape, lambda: value)}
    elements: list[Leaves] = []
    for element in value.ravel("F") if value.dtype.names or value.dtype.kind == "O" else ():
        members = {f".{field}": element[field] for field in value.dtype.names or ()} or {
            "": element
        }
        inner = (_loaded_leaves(path, member, depth + 1) for path, member in members.items())
        elements.append({path: leaf for each in inner for path, leaf in each.items()})
    return _merged(name, value.shape, elements)


class Hdf5(_Tree):
    """HDF5 files. MATLAB's v7.3 is one, with the axes reversed and cells as references."""

    def __init__(self, path: Path, matlab: bool) -> None:
        import h5py

        self._path, self._matlab = path, matlab
        with h5py.File(path, "r") as file:
            if any("OCTAVE_NEW_FORMAT" in file[name].attrs for name in self._members(file)):
                raise _octave_error(path, "HDF5")
            leaves = self._of_group("", file, 0)
        super().__init__({name.lstrip("./"): leaf for name, leaf in leaves.items()})

    def _members(self, group: Any) -> list[str]:
        import h5py

        # Links would read other files.
        plain = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
        return [name for name in plain if not name.startswith("#")]

    def _of_group(self, name: str, group: Any, depth: int) -> Leaves:
        separator = "." if self._matlab else "/"
        inner = (
            self._of(name + separator + each, group[each], depth + 1)
            for each in self._members(group)
        )
        return {path: leaf for each in inner for path, leaf in each.items()} or {name: None}

    def _of(self, name: str, item: Any, depth: int) -> Leaves:
        import h5py

        if depth > _DEEPEST:
            return {name: None}
        if isinstance(item, h5py.Group):
            return self._of_group(name, item, depth)
        if (
            not isinstance(item, h5py.Dataset)
            or item.external
            or item.is_virtual
            or item.shape is None
        ):
            return {name: None}
        shape, kind = (
            item.shape[::-1] if self._matlab else item.shape,
            item.attrs.get("MATLAB_class", "double"),
        )
        if item.attrs.get("MATLAB_empty"):
            return {name: _Leaf((0, 0), lambda: np.empty((0, 0)))}
        if h5py.check_ref_dtype(item.dtype) is h5py.Reference:
            check_memory(f"{name} in {self._path}", 2000 * math.prod(shape), "save fewer cells")
            elements = [self._of("", item.file[each], depth + 1) for each in item[()].ravel()]
            return _merged(name, shape, elements)
        numeric = item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
        if (
            not numeric
            or (kind if isinstance(kind, str) else kind.decode()) not in _NUMERIC_CLASSES
        ):
            return {name: None}
        return {name: _Leaf(shape, partial(self._read, item.name))}

    def _read(self, address: str) -> Array:
        import h5py

        with h5py.File(self._path, "r") as file:
            stored = np.asarray(file[address][()])
        values = stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored
        return values.T if self._matlab else values
