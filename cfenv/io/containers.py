"""The formats of array files. Each has a `listing` of shapes by name, and can `read` a name.

A shape is None for a variable that is not numeric.
"""

import contextlib
import math
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from cfenv.io.matlab import mat_headers
from cfenv.support.arrays import Array
from cfenv.support.validation import check_memory

Shape = tuple[int, ...]

_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_DEEPEST = 6
_UNIT_ATTRIBUTES = ("unit", "units")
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
    entry_bytes: int = 16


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
            read, widest = partial(_stacked, numeric, outer), max(n.entry_bytes for n in numeric)
            leaves[name + path] = _Leaf(numeric[0].shape + outer, read, widest)
        else:
            leaves |= {f"{name}{{{i + 1}}}{path}": leaf for i, leaf in enumerate(each) if leaf}
    return leaves or {name: None}


def _stacked(leaves: list[_Leaf], outer: Shape) -> Array:
    return np.stack([leaf.read() for leaf in leaves], -1).reshape(
        leaves[0].shape + outer, order="F"
    )


class _Tree:
    """A file whose variables have been found as leaves. It may state the `units` of some."""

    def __init__(self, leaves: Leaves, units: dict[str, str] | None = None) -> None:
        self._leaves: Any = leaves
        self.listing = {name: leaf and leaf.shape for name, leaf in leaves.items()}
        self.units = units or {}

    def read(self, name: str) -> Array:
        return self._leaves[name].read()

    def size(self, name: str) -> int:
        """A numeric variable's bytes in memory."""
        return self._leaves[name].entry_bytes * math.prod(self._leaves[name].shape)


def _npy_leaf(file: IO[bytes], read: Callable[[], Array]) -> _Leaf | None:
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    return _Leaf(shape, read, dtype.itemsize) if dtype.kind in "biufc" else None


class Npy(_Tree):
    """NumPy's file of one array."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            super().__init__({"array": _npy_leaf(file, partial(np.load, path))})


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
                    leaves[name] = _npy_leaf(file, partial(read, name))
        super().__init__(leaves)


class Mat(_Tree):
    """MATLAB's files up to v7. A struct or a cell must be loaded to be listed."""

    def __init__(self, path: Path) -> None:
        from scipy.io import loadmat

        def read(name: str) -> Array:
            values = loadmat(path, variable_names=[name])[name]
            return values.toarray() if hasattr(values, "toarray") else values

        leaves: Leaves = {}
        for name, shape, kind, entry_bytes, size in mat_headers(path):
            if kind == "nested":
                check_memory(f"{name} in {path}", 4 * size, "save the file without it")
                leaves |= _loaded_leaves(name, read(name), 0)
            else:
                leaf = _Leaf(shape, partial(read, name), entry_bytes)
                leaves[name] = leaf if kind == "numeric" else None
        super().__init__(leaves)


def _loaded_leaves(name: str, value: Any, depth: int) -> Leaves:
    from scipy.io.matlab import MatlabOpaque

    if hasattr(value, "toarray"):
        return {name: _Leaf(value.shape, value.toarray)}
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabOpaque) or depth > _DEEPEST:
        return {name: None}
    if value.dtype.kind in "biufc":
        return {name: _Leaf(value.shape, lambda: value, value.itemsize)}
    elements: list[Leaves] = []
    for element in value.ravel("F") if value.dtype.names or value.dtype.kind == "O" else ():
        members = {f".{field}": element[field] for field in value.dtype.names or ()} or {
            "": element
        }
        inner = (_loaded_leaves(path, member, depth + 1) for path, member in members.items())
        elements.append({path: leaf for each in inner for path, leaf in each.items()})
    return _merged(name, value.shape, elements)


class Hdf5(_Tree):
    """HDF5 files. MATLAB's v7.3 is one, with the axes reversed and cells as references.

    The attributes of other files are variables too: a group's as its members, and an array's as
    "array@attribute". One called "units" gives its array's unit.
    """

    def __init__(self, path: Path, matlab: bool) -> None:
        import h5py

        self._path, self._matlab = path, matlab
        self._units: dict[str, str] = {}
        # It stays open while this object lives, as opening it for each small array would be slow.
        file = self._file = h5py.File(path, "r")
        if any("OCTAVE_NEW_FORMAT" in file[name].attrs for name in self._members(file)):
            raise _octave_error(path, "HDF5")
        leaves = {name.lstrip("./"): leaf for name, leaf in self._of_group("", file, 0).items()}
        super().__init__(leaves, {name.lstrip("./"): unit for name, unit in self._units.items()})

    def close(self) -> None:
        """Release the file."""
        self._file.close()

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
        members = {path: leaf for each in inner for path, leaf in each.items()}
        return self._attributes(f"{name}/", group) | members or {name: None}

    def _attributes(self, prefix: str, item: Any) -> Leaves:
        leaves: Leaves = {}
        for key in () if self._matlab else item.attrs:
            value = np.asarray(item.attrs[key])
            if key.lower() in _UNIT_ATTRIBUTES and prefix.endswith("@") and value.size == 1:
                text = value.item()
                self._units[prefix[:-1]] = text.decode() if isinstance(text, bytes) else str(text)
            else:
                is_numeric = value.dtype.kind in "biufc"
                leaves[prefix + key] = _Leaf(value.shape, value.copy) if is_numeric else None
        return leaves

    def _of(self, name: str, item: Any, depth: int) -> Leaves:
        import h5py

        if depth > _DEEPEST:
            return {name: None}
        if isinstance(item, h5py.Group) and "MATLAB_sparse" in item.attrs:
            sparse_shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            return {name: _Leaf(sparse_shape, partial(_from_sparse, item, sparse_shape))}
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
            elements = [self._of("", self._file[each], depth + 1) for each in item[()].ravel()]
            return _merged(name, shape, elements)
        numeric = item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
        if (
            not numeric
            or (kind if isinstance(kind, str) else kind.decode()) not in _NUMERIC_CLASSES
        ):
            return {name: None}
        leaf = _Leaf(shape, partial(self._read, item), item.dtype.itemsize)
        return {name: leaf} | self._attributes(f"{name}@", item)

    def _read(self, item: Any) -> Array:
        return _numbers(item).T if self._matlab else _numbers(item)


def _numbers(dataset: Any) -> Array:
    stored = np.asarray(dataset[()])
    if not stored.dtype.names:
        return stored
    values = np.empty(stored.shape, np.result_type(stored.dtype[0], np.complex64))
    values.real, values.imag = stored["real"], stored["imag"]
    return values


def _from_sparse(group: Any, shape: Shape) -> Array:
    """MATLAB leaves the entries out if all are zero."""
    if "data" not in group:
        return np.zeros(shape)
    values = _numbers(group["data"])
    dense = np.zeros(shape, values.dtype)
    dense[group["ir"][()], np.repeat(range(shape[1]), np.diff(group["jc"][()]).astype(int))] = (
        values
    )
    return dense
