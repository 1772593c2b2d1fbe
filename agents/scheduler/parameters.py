"""The scheduler's parameters in torch, for training."""

from torch import nn

from .network import weight_shapes


class SchedulerNetwork(nn.ModuleDict):
    """The parameters of `cfenv_agents.scheduler.network`. Training starts at the rule itself."""

    def __init__(self, width: int, layers: int) -> None:
        super().__init__(
            {name: nn.Linear(*shape) for name, shape in weight_shapes(width, layers).items()}
        )
        for parameter in self["out"].parameters():
            parameter.data *= 0.01
