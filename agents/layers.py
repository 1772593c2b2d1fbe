"""What every network is made of. Each is a function of named weights, in NumPy or in torch."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from cfenv.formulas.algebra import library
from cfenv.support.arrays import Tensor


class Linear(NamedTuple):
    """The shape of a linear map. Training begins with `start` times torch's usual weights."""

    inputs: int
    outputs: int
    bias: bool = True
    start: float = 1.0


Shapes: TypeAlias = dict[str, Linear]
# The map NAME has the arrays NAME.weight, (outputs, inputs), and NAME.bias.
Weights: TypeAlias = Mapping[str, Tensor]
# A network that corrects a rule starts close to that rule.
NEAR_ZERO = 0.01


def linear(weights: Weights, name: str, inputs: Tensor) -> Tensor:
    """The linear map `name` on the last axis."""
    outputs, bias = inputs @ weights[f"{name}.weight"].T, weights.get(f"{name}.bias")
    return outputs if bias is None else outputs + bias


def sigmoid(values: Tensor) -> Tensor:
    """1 / (1 + e⁻ˣ), in a form that cannot overflow."""
    return 0.5 + 0.5 * library(values).tanh(0.5 * values)


def silu(values: Tensor) -> Tensor:
    """A smooth rectifier."""
    return values * sigmoid(values)


def under(prefix: str, shapes: Shapes) -> Shapes:
    """Some maps as a part of a larger network."""
    return {f"{prefix}.{name}": shape for name, shape in shapes.items()}


def within(prefix: str, weights: Weights) -> Weights:
    """The weights of one part of a network, under their own names."""
    start = f"{prefix}."
    return {name[len(start) :]: each for name, each in weights.items() if name.startswith(start)}


def layers_of(weights: Weights) -> list[Weights]:
    """The weights of each part that is named "layers.N", in order."""
    layers: list[Weights] = []
    while layer := within(f"layers.{len(layers)}", weights):
        layers.append(layer)
    return layers
