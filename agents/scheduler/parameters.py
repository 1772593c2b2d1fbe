"""The scheduler's parameters in torch, for training."""

from torch import nn

from .network import weight_shapes


class SchedulerNetwork(nn.ModuleDict):
    """The parameters of `cfenv_agents.scheduler.network`. Training starts at the rule itself.

    `rule` holds the constants that it corrects, so that its weights outlive a new tuning of them.
    """

    def __init__(self, width: int, layers: int, rule: list[list[float]]) -> None:
        shapes = weight_shapes(width, layers, len(rule[0]))
        super().__init__({name: nn.Linear(*shape) for name, shape in shapes.items()})
        self.rule = rule
        for parameter in self["out"].parameters():
            parameter.data *= 0.01
