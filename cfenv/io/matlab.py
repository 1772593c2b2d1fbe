"""The headers of the variables in a MATLAB file up to v7.

SciPy's own listing fails on the whole file if one variable is an object, such as a string or a
table, and it does not say which arrays are complex.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_FILE_HEADER, _COMPRESSED, _IS_COMPLEX, _OBJECT = 128, 15, 0x800, 17
_NESTED = (1, 2)
# The bytes of an entry, by MATLAB's number for a numeric class.
_ENTRY_BYTES = {5: 8, 6: 8, 7: 4, 8: 1, 9: 1, 10: 2, 11: 2, 12: 4, 13: 4, 14: 8, 15: 8}
_ENOUGH = 4096


class Header(NamedTuple):
    """What precedes a variable's numbers."""

    name: str
    shape: tuple[int, ...]
    kind: str  # "numeric", "nested" for a struct or a cell, or "other"
    entry_bytes: int
    size: int  # its bytes once it is decompressed


def mat_headers(path: Path) -> Iterator[Header]:
    """Those of all variables that have a name."""
    with path.open("rb") as file:
        start = file.read(_FILE_HEADER)
        if start[126:] not in (b"IM", b"MI"):
            yield from _of_version_4(path)
            return
        order = "<" if start[126:] == b"IM" else ">"
        while tag := file.read(8):
            kind, length = struct.unpack(f"{order}II", tag)
            if (end := file.tell() + length) > path.stat().st_size:
                raise EOFError("the last variable runs past the end of the file")
            element = file.read(min(length, _ENOUGH))
            if kind == _COMPRESSED:
                element = zlib.decompressobj().decompress(element, _ENOUGH)
            if (header := _parse(element if kind == _COMPRESSED else tag + element, order)).name:
                yield header
            file.seek(end)


def _parse(element: bytes, order: str) -> Header:
    size, _, _, flags = struct.unpack_from(f"{order}4I", element, 4)
    number, fields = flags & 0xFF, _fields(element, 24, order)
    lengths = b"" if number == _OBJECT else next(fields)
    shape = struct.unpack(f"{order}{len(lengths) // 4}i", lengths)
    kind = "nested" if number in _NESTED else "numeric" if number in _ENTRY_BYTES else "other"
    entry_bytes = _ENTRY_BYTES.get(number, 0) * (2 if flags & _IS_COMPLEX else 1)
    return Header(next(fields).decode("latin-1"), shape, kind, entry_bytes, size)


def _fields(element: bytes, at: int, order: str) -> Iterator[bytes]:
    while True:
        word, length = struct.unpack_from(f"{order}II", element, at)
        if word >> 16:  # Up to four bytes share the place of the length.
            yield element[at + 4 : at + 4 + (word >> 16)]
            at += 8
        else:
            yield element[at + 8 : at + 8 + length]
            at += 8 + 8 * math.ceil(length / 8)


def _of_version_4(path: Path) -> Iterator[Header]:
    from scipy.io import whosmat

    for name, shape, kind in whosmat(path):
        yield Header(name, shape, "other" if kind == "char" else "numeric", 16, 0)
