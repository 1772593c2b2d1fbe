"""Three WMMSE updates from a learned start, with learned steps and momentum."""

import torch
from torch import nn

from ..general.model import GeneralPrecoder
from ..graph.model import GraphPrecoder
from .updates import UPDATES

UNTRAINED = (1.8, 0.9, 0.1)


class Unfolded(nn.Module):
    """A graph network for the start, and (step, relief, momentum) for each update."""

    observation = "full"

    def __init__(self, start: GraphPrecoder | GeneralPrecoder) -> None:
        super().__init__()
        self.start = start
        self.coefficients = nn.Parameter(torch.tensor([UNTRAINED] * UPDATES))
