"""Named numeric arrays in files. Nothing is unpickled, and sizes are checked before reading.

A field of a struct is named "struct.field", an array in an HDF5 group "group/array", and an
attribute "array@attribute". The elements of a cell or struct array become trailing axes if they
have one shape, and are named "cell{1}", … if not. A .npy file's one array is named "array".
"""

import contextlib
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from cfenv.support.arrays import Array
from cfenv.support.files import atomic, check_file, parsing, refuse_overwrite
from cfenv.support.validation import check_memory

MAX_BYTES = 4e9
SUFFIXES = (".npz", ".mat", ".npy", ".h5", ".hdf5")
_DEEPEST, _MOST_LISTED = 6, 20
_OCTAVE = "{} is in Octave's {} format: load it in Octave, and save it with `save -v7 FILE.mat`"
_OCTAVE_STARTS = {b"# Created by Octave": "text", b"# name:": "text", b"Octave-1-": "binary"}
# From MATLAB's "MAT-File Format": the bytes of an entry, by the number of its class.
_ENTRY_BYTES = {5: 8, 6: 8, 7: 4, 8: 1, 9: 1, 10: 2, 11: 2, 12: 4, 13: 4, 14: 8, 15: 8}
_CELL, _STRUCT, _COMPRESSED, _OBJECT, _IS_COMPLEX = 1, 2, 15, 17, 0x800


class Variable(NamedTuple):
    """A numeric array that has not been read yet."""

    shape: tuple[int, ...]
    read: Callable[[], Array]
    entry_bytes: int = 16
    unit: str = ""


# None stands for what is not numeric.
Variables = dict[str, Variable | None]


@dataclass
class ArrayFile:
    """The variables of an open file, each read on request."""

    path: Path
    variables: Variables
    is_matlab: bool

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Those of the numeric variables."""
        return {name: each.shape for name, each in self.variables.items() if each}

    def listing(self) -> str:
        """The numeric variables and their shapes, for a message."""
        largest = sorted(self.shapes.items(), key=lambda pair: -math.prod(pair[1]))
        shown = ", ".join(f"{name} {shape}" for name, shape in largest[:_MOST_LISTED])
        return f"{shown}, …" if len(largest) > _MOST_LISTED else shown or "no numeric array"

    def label(self, name: str) -> str:
        """A variable's name, followed by any unit that the file states apart from it."""
        variable = self.variables[name]
        return f"{name} ({variable.unit})" if variable and variable.unit else name

    def read(self, name: str) -> Array:
        """One variable, with MATLAB's order of axes if it comes from there."""
        if (variable := self.variables.get(name)) is None:
            raise ValueError(
                f"{name} in {self.path} is not a plain numeric array (text and objects are never "
                "loaded): save it as one"
            )
        size = 2 * variable.entry_bytes * math.prod(variable.shape)  # Reading makes a copy.
        check_memory(f"{name} in {self.path}, of shape {variable.shape},", size, "save less")
        with parsing(self.path):
            return variable.read()


@contextlib.contextmanager
def open_arrays(path: Path) -> Iterator[ArrayFile]:
    """A .npz, .npy, .mat or .h5 file, for the length of the block."""
    start = first_bytes(path, MAX_BYTES)
    is_matlab = path.suffix.lower() == ".mat" or start.startswith(b"MATLAB")
    with contextlib.ExitStack() as stack:
        with parsing(path):
            if start.startswith(b"\x93NUMPY"):
                variables = {"array": _npy(lambda: path.open("rb"))}
            elif path.suffix.lower() in (".npz", ".npy"):
                archive = stack.enter_context(zipfile.ZipFile(path))
                members = [name for name in archive.namelist() if name.endswith(".npy")]
                variables = {name[:-4]: _npy(partial(archive.open, name)) for name in members}
            elif is_matlab and not start.startswith((b"MATLAB 7.3", b"\x89HDF")):
                variables = _mat(path, start)
            else:
                import h5py

                found = _hdf5("", stack.enter_context(h5py.File(path, "r")), path, is_matlab)
                variables = {name.lstrip("./"): each for name, each in found.items()}
        yield ArrayFile(path, variables, is_matlab)


def first_bytes(path: Path, max_bytes: float) -> bytes:
    """The start of a file. One that is too large, or in Octave's own formats, is refused."""
    check_file(path, max_bytes)
    with parsing(path), path.open("rb") as file:
        start = file.read(4096)
        if start.startswith(b"\x1f\x8b"):  # Octave's `save -zip`
            start = zlib.decompressobj(31).decompress(start, 128)
    for mark, kind in _OCTAVE_STARTS.items():
        if start.startswith(mark):
            raise ValueError(_OCTAVE.format(path, kind))
    return start


def _npy(opened: Callable[[], IO[bytes]]) -> Variable | None:
    def read() -> Array:
        with opened() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with opened() as file:
        is_old = np.lib.format.read_magic(file) == (1, 0)
        header = (
            np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(file)
    return Variable(shape, read, dtype.itemsize) if dtype.kind in "biufc" else None


def _mat(path: Path, start: bytes) -> Variables:
    """MATLAB's files up to v7. A struct or a cell must be loaded to be listed."""
    from scipy.io import loadmat, whosmat

    def read(name: str) -> Array:
        values = loadmat(path, variable_names=[name])[name]
        return values.toarray() if hasattr(values, "toarray") else values

    if (order := {b"IM": "<", b"MI": ">"}.get(start[126:128])) is None:  # version 4
        listed = whosmat(path)
        return {n: None if c == "char" else Variable(s, partial(read, n)) for n, s, c in listed}
    variables: Variables = {}
    for name, shape, flags, size in _mat_headers(path, order):
        if flags & 0xFF in (_CELL, _STRUCT):
            check_memory(f"{name} in {path}", 4 * size, "save the file without it")
            variables |= _nested(name, read(name))
        elif name:
            entry = _ENTRY_BYTES.get(flags & 0xFF, 0) * (2 if flags & _IS_COMPLEX else 1)
            variables[name] = Variable(shape, partial(read, name), entry) if entry else None
    return variables


def _mat_headers(path: Path, order: str) -> Iterator[tuple[str, tuple[int, ...], int, int]]:
    """Each variable's name, shape, flags and unpacked bytes.

    SciPy's listing lacks the last two, and fails if one variable is an object, such as a string.
    """

    def fields(element: bytes, at: int = 24) -> Iterator[bytes]:
        while True:
            word, length = struct.unpack_from(f"{order}II", element, at)
            # Up to four bytes share the place of the length.
            first, length = (at + 4, word >> 16) if word >> 16 else (at + 8, length)
            yield element[first : first + length]
            at = 8 * math.ceil((first + length) / 8)

    with path.open("rb") as file:
        file.seek(128)
        while tag := file.read(8):
            kind, length = struct.unpack(f"{order}II", tag)
            if (end := file.tell() + length) > path.stat().st_size:
                raise EOFError("the last variable runs past the end of the file")
            element = tag + file.read(min(length, 4096))
            if kind == _COMPRESSED:
                element = zlib.decompressobj().decompress(element[8:], 4096)
            size, _, _, flags = struct.unpack_from(f"{order}4I", element, 4)
            each = fields(element)
            lengths = b"" if flags & 0xFF == _OBJECT else next(each)
            shape = struct.unpack(f"{order}{len(lengths) // 4}i", lengths)
            yield next(each).decode("latin-1"), shape, flags, size
            file.seek(end)


def _nested(name: str, value: object, depth: int = 0) -> Variables:
    """The variables within what SciPy has loaded."""
    from scipy.io.matlab import MatlabOpaque
    from scipy.sparse import coo_array, issparse

    if issparse(value):
        sparse = coo_array(value)
        return {name: Variable(sparse.shape, sparse.toarray)}
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabOpaque) or depth > _DEEPEST:
        return {name: None}
    if value.dtype.kind in "biufc":
        return {name: Variable(value.shape, value.view, value.itemsize)}
    if value.dtype.kind == "O":
        return _joined(name, value.shape, [_nested("", v, depth + 1) for v in value.ravel("F")])
    elements: list[Variables] = [{} for _ in range(value.size)]
    for field in value.dtype.names or ():
        for element, member in zip(elements, value[field].ravel("F"), strict=True):
            element |= _nested(f".{field}", member, depth + 1)
    return _joined(name, value.shape, elements)


def _joined(name: str, shape: tuple[int, ...], elements: list[Variables]) -> Variables:
    """The variables of a cell or struct array of this `shape`, from its elements' by columns."""
    outer, joined = tuple(length for length in shape if length != 1), Variables()

    def stacked(each: list[Variable]) -> Array:
        return np.stack([one.read() for one in each], -1).reshape(each[0].shape + outer, order="F")

    for inner in dict.fromkeys(inner for element in elements for inner in element):
        numeric = {i: one for i, element in enumerate(elements) if (one := element.get(inner))}
        if not (each := list(numeric.values())):
            joined[name + inner] = None
        elif len(each) == len(elements) and len({one.shape for one in each}) == 1:
            widest = max(one.entry_bytes for one in each)
            joined[name + inner] = Variable(each[0].shape + outer, partial(stacked, each), widest)
        else:
            joined |= {f"{name}{{{i + 1}}}{inner}": one for i, one in numeric.items()}
    return joined or {name: None}


def _hdf5(name: str, item: Any, path: Path, is_matlab: bool, depth: int = 0) -> Variables:
    """The variables in a group or a dataset. MATLAB reverses the axes, and refers to cells."""
    import h5py

    within = partial(_hdf5, path=path, is_matlab=is_matlab, depth=depth + 1)
    if "OCTAVE_NEW_FORMAT" in item.attrs:
        raise ValueError(_OCTAVE.format(path, "HDF5"))
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        return {name: Variable(shape, partial(_from_sparse, item, shape))}
    is_group, unit, found = isinstance(item, h5py.Group), "", Variables()
    for key in () if is_matlab else item.attrs:
        value = np.asarray(item.attrs[key])
        if key.lower() in ("unit", "units") and not is_group and value.size == 1:
            unit = _text(value.item())
        else:
            variable = Variable(value.shape, value.copy) if value.dtype.kind in "biufc" else None
            found[f"{name}{'/' if is_group else '@'}{key}"] = variable
    for key in item if is_group and depth < _DEEPEST else ():
        # Other kinds of link, like external and virtual datasets, would read other files.
        if isinstance(item.get(key, getlink=True), h5py.HardLink) and not key.startswith("#"):
            found |= within(f"{name}{'.' if is_matlab else '/'}{key}", item[key])
    if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual or item.shape is None:
        return found or {name: None}
    lengths = item.shape[::-1] if is_matlab else item.shape
    if item.attrs.get("MATLAB_empty"):
        return {name: Variable((0, 0), lambda: np.empty((0, 0)))}
    if h5py.check_ref_dtype(item.dtype) is h5py.Reference and depth < _DEEPEST:
        check_memory(f"{name} in {path}", 2000 * item.size, "save fewer cells")
        root = item.file
        return _joined(name, lengths, [within("", root[each]) for each in item[()].ravel()])
    kind = _text(item.attrs.get("MATLAB_class", "double"))
    is_numeric = item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
    if not is_numeric or not kind.startswith(("double", "single", "logical", "int", "uint")):
        return {name: None}
    read = partial(_numbers, item, is_matlab)
    return {name: Variable(lengths, read, item.dtype.itemsize, unit)} | found


def _text(attribute: object) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)


def _numbers(dataset: Any, is_reversed: bool = False) -> Array:
    values = stored = np.asarray(dataset[()])
    if stored.dtype.names:
        values = np.empty(stored.shape, np.result_type(stored.dtype[0], np.complex64))
        values.real, values.imag = stored["real"], stored["imag"]
    return values.T if is_reversed else values


def _from_sparse(group: Any, shape: tuple[int, int]) -> Array:
    from scipy.sparse import csc_array

    if "data" not in group:  # All entries are zero.
        return np.zeros(shape)
    sparse = csc_array((_numbers(group["data"]), group["ir"][()], group["jc"][()]), shape)
    sparse.check_format()  # SciPy would follow a bad index.
    return sparse.toarray()


def write_arrays(path: Path, variables: Mapping[str, Any], overwrite: bool) -> None:
    """Write arrays atomically, as .npz or as a v7 .mat file."""
    check_writable(path, overwrite, {name: np.asarray(v).nbytes for name, v in variables.items()})
    with atomic(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".npz":
            np.savez_compressed(file, **variables)
        else:
            from scipy.io import savemat

            savemat(file, variables, do_compression=True)


def check_writable(path: Path, overwrite: bool, sizes: Mapping[str, int] = {}) -> None:
    """Refuse a path at which `write_arrays` would not write arrays of so many bytes."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path} has the suffix {path.suffix!r}: use .npz or .mat")
    refuse_overwrite(path, overwrite)
    for name, size in sizes.items():
        if path.suffix.lower() == ".mat" and size >= 2**31:
            raise ValueError(
                f"{name} would take {size / 1e9:.3g} GB, past the 2.1 GB that an array in {path} "
                "may have: write a .npz file, or fewer drops"
            )


def in_matlab_order(values: Array, holds_matrices: bool, has_drops: bool) -> Array:
    """An array with any matrix in its first two axes, and its leading axis of drops last."""
    if holds_matrices:
        values = np.moveaxis(values, (-2, -1), (0, 1))
    return np.moveaxis(values, 2 if holds_matrices else 0, -1) if has_drops else values
