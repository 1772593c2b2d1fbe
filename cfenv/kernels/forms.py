"""The choice between a kernel and its readable twin, which have the same name and arguments."""

import importlib
from functools import cache
from typing import Any

from cfenv.kernels.jit import uses_kernels


@cache
def form_of(module: str, backend: str = "compiled") -> Any:
    """The module of this name in `cfenv.kernels`, or in `cfenv.formulas`, as `backend` asks."""
    return importlib.import_module(
        f"cfenv.{'kernels' if uses_kernels(backend) else 'formulas'}.{module}"
    )
