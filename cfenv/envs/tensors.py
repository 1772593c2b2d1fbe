"""torch's tensors in and out of a vector environment. The simulation itself runs on the host."""

import functools
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, Union, cast

import numpy as np

from cfenv.support.validation import missing_extra

if TYPE_CHECKING:
    import torch

Device: TypeAlias = Union["torch.device", str, int]
Method = TypeVar("Method", bound=Callable[..., object])
# Apple's GPUs have no double precision.
_ON_MPS = {"float64": np.float32, "complex128": np.complex64}


def checked_device(device: Device | None) -> "torch.device":
    """The device with its index, or a ValueError if there is none such. None is torch's default."""
    try:
        import torch
    except ModuleNotFoundError:
        raise missing_extra(f"device={device!r}", "agents") from None
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(f"device is {device!r} ({reason}): give one such as 'cpu'") from None


def on_device(value: Any, device: "torch.device | None") -> Any:
    """`value`, with the arrays and tensors in its tuples and dicts as tensors on any `device`."""
    if device is None:
        return value
    if isinstance(value, dict):
        return {key: on_device(each, device) for key, each in value.items()}
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(on_device(each, device) for each in value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        if device.type == "mps":
            value = value.astype(_ON_MPS.get(value.dtype.name, value.dtype), copy=False)
        return sys.modules["torch"].from_numpy(value).to(device)
    return value.to(device) if isinstance(value, sys.modules["torch"].Tensor) else value


def speaks_torch(method: Method) -> Method:
    """Let a method of an environment with a `device` take and give tensors."""

    @functools.wraps(method)
    def converting(env: Any, *arguments: object, **named: object) -> object:
        if env.device is None:
            return method(env, *arguments, **named)
        found = method(env, *map(to_numpy, arguments), **to_numpy(named))
        return on_device(found, env.device)

    return cast(Method, converting)


def to_numpy(value: Any) -> Any:
    """`value`, with any tensor in it or in its dicts as an array."""
    if isinstance(value, dict):
        return {key: to_numpy(each) for key, each in value.items()}
    if "torch" not in sys.modules or not sys.modules["torch"].is_tensor(value):
        return value
    is_narrow = value.is_floating_point() and value.itemsize < 4
    return (value.float() if is_narrow else value).numpy(force=True)
