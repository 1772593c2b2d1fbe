"""The deterministic actor of Stable-Baselines3's stock PPO policy, free of pickles."""

from itertools import pairwise

from torch import Tensor, nn


class Mlp(nn.Module):
    """Maps a batch of flat compact observations to actions."""

    observation = "flat-compact"

    def __init__(self, sizes: list[int]) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, outputs in pairwise(sizes):
            layers += [nn.Linear(inputs, outputs), nn.Tanh()]
        self.layers = nn.Sequential(*layers[:-1])

    def forward(self, observation: Tensor) -> Tensor:
        """The actions."""
        return self.layers(observation).clamp(-1, 1)
