"""A network's weights as torch's parameters."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from ..graph import network as graph
from ..layers import Shapes


class LinearMaps(nn.Module):
    """Linear maps by name. The dots in a name nest them, as the names in a weights file do."""

    def __init__(self, shapes: Shapes) -> None:
        super().__init__()
        for name, shape in shapes.items():
            *parents, own = name.split(".")
            owner: nn.Module = self
            for parent in parents:
                if not hasattr(owner, parent):
                    owner.add_module(parent, nn.Module())
                owner = owner.get_submodule(parent)
            owner.add_module(own, made := nn.Linear(shape.inputs, shape.outputs, shape.bias))
            for parameter in made.parameters():
                parameter.data *= shape.start

    @property
    def weights(self) -> dict[str, Any]:
        """The parameters by name, as the networks take them."""
        return dict(self.named_parameters())


class GraphPrecoder(LinearMaps):
    """The graph network as a torch module, from full observations to actions."""

    def __init__(self, **architecture: Any) -> None:
        super().__init__(graph.weight_shapes(**architecture))

    def forward(self, observation: Mapping[str, Any]) -> Any:
        """The actions, (B, action size)."""
        return graph.actions(self.weights, observation)
