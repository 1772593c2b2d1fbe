"""The kernels' machine code on disk.

numba's own cache notices a change in a kernel's file but not in the helpers that it calls, and its
numbered files let two machines overwrite each other's code. Here a file's name is a hash of all
that its code depends on, so it can never be stale, and any trouble only costs a compilation.
"""

import contextlib
import hashlib
import pickle
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from cfenv.disk.files import atomic
from cfenv.kernels.cache import cache_folder, code_digest

_CHECKSUM_BYTES = hashlib.sha256().digest_size


@cache
def _explain_the_wait() -> None:
    message = "compiling kernels for this processor, which takes some seconds the first time"
    print(f"cfenv: {message} (`cfenv compile` does it all ahead)", file=sys.stderr, flush=True)


class KernelCache(NullCache):  # type: ignore[misc]
    """What a numba dispatcher asks before it compiles a kernel, and tells afterwards."""

    def __init__(self, function: Callable[..., Any]) -> None:
        file = Path(function.__code__.co_filename)
        self._name = f"{file.stem}.{function.__name__}"
        # Read now: the file may be edited while this process runs the code that it imported.
        self._source = code_digest(file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled kernel for a signature, or None if it is missing or damaged."""
        target_context.refresh()
        loaded = self._load(sig, target_context)
        if loaded is None:
            _explain_the_wait()
        return loaded

    def _load(self, sig: Any, target_context: Any) -> Any:
        path = self._path(sig, target_context.codegen())
        try:
            stored = b"" if path is None else path.read_bytes()
        except OSError:
            return None
        checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(code).digest() != checksum:
            return None
        return CompileResult._rebuild(target_context, *pickle.loads(code))

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Keep a compiled kernel, unless the disk is full or read-only."""
        path = self._path(sig, cres.codegen)
        if path is not None and not cres.library.has_dynamic_globals:
            code = dumps(cres._reduce())
            with contextlib.suppress(OSError), atomic(path) as temporary:
                temporary.write_bytes(hashlib.sha256(code).digest() + code)

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        folder = cache_folder()
        if folder is None or self._source is None:
            return None
        # The magic tuple holds the processor's name and its instruction sets.
        key = repr((self._source, signature, codegen.magic_tuple()))
        return folder / f"{self._name}.{hashlib.sha256(key.encode()).hexdigest()[:24]}"
