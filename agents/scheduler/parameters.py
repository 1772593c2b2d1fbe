"""The parameters in torch of a network that corrects a rule, for training."""

from torch import nn

from .network import weight_shapes


class LinearMaps(nn.ModuleDict):
    """Named linear maps. Any called "out…" starts near zero, and so training at the rule."""

    def __init__(self, shapes: dict[str, tuple[int, int]]) -> None:
        super().__init__({name: nn.Linear(*shape) for name, shape in shapes.items()})
        for name, parameter in self.named_parameters():
            parameter.data *= 0.01 if name.startswith("out") else 1


class SchedulerNetwork(LinearMaps):
    """The parameters of `cfenv_agents.scheduler.network`.

    `rule` holds the constants that it corrects, so that its weights outlive a new tuning of them.
    """

    def __init__(self, width: int, layers: int, rule: list[list[float]]) -> None:
        super().__init__(weight_shapes(width, layers, len(rule[0])))
        self.rule = rule
