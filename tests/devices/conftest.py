"""Each test here runs on "meta", and against the CPU's values on CFENV_TEST_DEVICE or the CPU."""

import contextlib
import os

import numpy as np
import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# These may join a device with the host.
CROSSING = {"to", "copy_", "__getitem__", "__setitem__", "__set__", "new_tensor"}
CROSSING |= {"_has_compatible_shallow_copy_type"}
READING = {"cpu", "item", "tolist", "__bool__", "__float__", "__int__"}


def leaves(value):
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [leaf for each in value for leaf in leaves(each)]
    return [value]


class AsStrictAsGpu(TorchFunctionMode):
    """Makes "meta" refuse the host's arrays, as a GPU does. What is read from it is made up."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options, name = options or {}, getattr(function, "__name__", "")
        arrays = [v for v in leaves([arguments, options]) if isinstance(v, Tensor | np.ndarray)]
        there = [each for each in arrays if getattr(each, "is_meta", False)]
        here = [each for each in arrays if each.ndim and not getattr(each, "is_meta", False)]
        assert not (there and here) or name in CROSSING, f"{name} mixes a device with the host"
        goes_home = name == "to" and any(str(v) == "cpu" for v in leaves([arguments[1:], options]))
        if there and (name in READING or goes_home or options.get("force")):
            small = 0.01 if arguments[0].is_complex() else 1  # Precoders must be within the limit.
            made_up = torch.full_like(arguments[0], small, device="cpu")
            return function(made_up, *arguments[1:], **options)
        return function(*arguments, **options)


@pytest.fixture(params=["meta", os.environ.get("CFENV_TEST_DEVICE", "cpu")])
def device(request):
    with AsStrictAsGpu() if request.param == "meta" else contextlib.nullcontext():
        yield torch.empty(0, device=request.param).device


@pytest.fixture
def assert_same(device):
    """Check that a tensor is on the device, with the shape, type and any values of another."""

    def check(found, expected, rtol=1e-5):
        expected = torch.as_tensor(expected)
        assert (found.device, found.shape, found.dtype) == (device, expected.shape, expected.dtype)
        if not found.is_meta:
            scale = rtol * float(np.abs(expected.detach().cdouble().numpy()).max())
            torch.testing.assert_close(found.cpu(), expected, rtol=rtol, atol=scale)

    return check
