"""Checks of user input, with errors that name the field, the value and the remedy."""

import difflib
import math
import os
import reprlib
from collections.abc import Iterable
from typing import Annotated, Any, Self

import numpy as np
import pydantic

from cfenv.support.arrays import Array
from cfenv.support.helptext import Documented

MEMORY_VARIABLE = "CFENV_MEMORY_LIMIT_GB"
DEFAULT_MEMORY_LIMIT_GB = 4.0


class UnsupportedTask(ValueError):
    """Raised for a task that a policy does not cover, or a feature that a receiver lacks."""


class UnknownArgument(ValueError, TypeError):
    """Raised for a misspelt argument. TorchRL finds out what it may pass from Python's wording."""


def unknown(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """The error for a name that does not exist, with the nearest one that does."""
    choices = sorted(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f"did you mean {nearest[0]!r}? The" if nearest else "the"
    return ValueError(f"unknown {kind} {name!r}: {hint} choices are {', '.join(choices)}")


def missing_extra(feature: str, extra: str) -> ImportError:
    """The error for a feature whose optional dependencies are not installed."""
    return ImportError(
        f"{feature} needs the '{extra}' extra: run `pip install \".[{extra}]\"` "
        "in a clone of cellfree-env"
    )


def check_memory(what: str, size: float, remedy: str) -> None:
    """Refuse work that needs more than the memory limit, `size` being in bytes."""
    setting = os.environ.get(MEMORY_VARIABLE, DEFAULT_MEMORY_LIMIT_GB)
    try:
        limit = float(setting)
    except ValueError:
        raise ValueError(f"{MEMORY_VARIABLE} is {setting!r}: set it to a number") from None
    if size > limit * 1e9:
        raise ValueError(
            f"{what} needs about {size / 1e9:.3g} GB, past the memory limit of {limit:g} GB: "
            f"{remedy}, or raise {MEMORY_VARIABLE}"
        )


def finite_array(name: str, value: object, shape: tuple[int, ...] | None, dtype: type) -> Array:
    """`value` as a contiguous, writable array of finite numbers; it may be `value` itself."""
    try:
        array = value if type(value) is np.ndarray else np.asarray(_widened(value))
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind == "V" and np.can_cast(array.dtype, np.float32):  # JAX's bfloat16
        array = array.astype(np.float32)
    if array.dtype.kind not in ("biufc" if dtype is complex else "biuf"):
        kind = "numbers" if dtype is complex else "real numbers"
        raise ValueError(f"{name} is {reprlib.repr(value)}: give an array of {kind}")
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}: give shape {shape}")
    if np.count_nonzero(np.isfinite(array)) < array.size:
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        place = f" at {list(where)}" if where else ""
        raise ValueError(f"{name} is {array[where]}{place}: give finite values, not NaN or inf")
    return np.array(array, dtype, order="C", copy=None if array.flags.writeable else True)


def _widened(value: Any) -> Any:
    """A torch tensor of a precision that NumPy lacks, such as bfloat16, in single precision."""
    is_narrow = getattr(getattr(value, "dtype", None), "is_floating_point", False)
    return value.float() if is_narrow and value.dtype.itemsize < 4 else value


def check_shapes(arrays: dict[str, tuple[Any, tuple[int, ...]]]) -> None:
    """Refuse any of the named arrays that lacks the shape beside it. Kernels check no bounds."""
    for name, (array, shape) in arrays.items():
        if (found := getattr(array, "shape", None) or np.shape(array)) != shape:
            raise ValueError(f"{name} has shape {found}: give shape {shape}")


def whole_number(name: str, value: object, minimum: int) -> int:
    """`value` as an int of at least `minimum`."""
    number = _plain(value)
    if isinstance(number, float) and math.isfinite(number) and number.is_integer():
        number = int(number)
    if type(number) is not int or number < minimum:
        raise ValueError(f"{name} is {value!r}: give a whole number of at least {minimum}")
    return number


def _plain(value: object) -> Any:
    """Python's numbers for those of NumPy, JAX or torch."""
    return value.tolist() if hasattr(value, "dtype") and hasattr(value, "tolist") else value


def _not_boolean(value: object) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number")
    return value


Count = Annotated[int, pydantic.Field(ge=1), pydantic.BeforeValidator(_not_boolean)]
Real = Annotated[float, pydantic.Field(allow_inf_nan=False), pydantic.BeforeValidator(_not_boolean)]
Positive = Annotated[Real, pydantic.Field(gt=0)]
NonNegative = Annotated[Real, pydantic.Field(ge=0)]
Share = Annotated[Real, pydantic.Field(ge=0, le=1)]


class Settings(pydantic.BaseModel, metaclass=Documented):
    """Immutable, validated keyword arguments whose every fault is a plain ValueError."""

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", defer_build=True, use_attribute_docstrings=True
    )

    def __init__(self, /, **fields: object) -> None:
        for name in fields:
            if name not in type(self).model_fields:
                advice = unknown("argument", name, type(self).model_fields)
                raise UnknownArgument(f"{advice} (got an unexpected keyword argument {name!r})")
        try:
            super().__init__(**{name: _plain(value) for name, value in fields.items()})
        except pydantic.ValidationError as error:
            raise ValueError(_describe(error)) from None

    def replace(self, **changes: object) -> Self:
        """A validated copy, with the fields in `changes` set to new values."""
        return type(self)(**{**dict(self), **changes})


def _describe(error: pydantic.ValidationError) -> str:
    # Of a union's alternatives, the one whose type fitted has the useful complaint.
    fault = min(error.errors(), key=lambda fault: fault["type"].endswith("_type"))
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    field = ".".join(str(part) for part in fault["loc"] if "[" not in str(part))
    if not field:
        return message
    if fault["type"] == "missing":
        return f"{field} is missing: add it"
    if isinstance(fault["input"], dict):
        return f"in {field}: {message}"
    return f"{field} is {reprlib.repr(fault['input'])}: {message}"
