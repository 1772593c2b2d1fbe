"""Train a small network by gradient ascent on the reward itself, and score it."""

from typing import Any

import gymnasium as gym
import torch

import cfenv
from cfenv import differentiable
from cfenv.envs.vector import CellFreeVectorEnv

NUM_APS, NUM_UES, ANTENNAS = 20, 10, 4

torch.manual_seed(0)
# All UEs share one network, from a UE's sorted gains and direction to its N² action numbers.
network = torch.nn.Sequential(
    torch.nn.Linear(NUM_APS + ANTENNAS**2, 64), torch.nn.SiLU(), torch.nn.Linear(64, ANTENNAS**2)
)


def act(observation: dict[str, Any]) -> torch.Tensor:
    """Actions (B, K·N²) for one compact observation or a batch of B."""
    gains = torch.as_tensor(observation["gain"]).reshape(-1, NUM_APS, NUM_UES).mT.sort().values
    direction = torch.as_tensor(observation["transmit_correlation"]).reshape(
        len(gains), NUM_UES, -1
    )
    return 0.1 * network(torch.cat([gains, 4 * direction], -1)).flatten(1)


envs = CellFreeVectorEnv(16, observation="compact")  # What gym.make_vec makes.
envs.reset(seed=0)
optimizer = torch.optim.Adam(network.parameters(), 1e-2)
for _ in range(300):
    observations: Any = envs.reset()[0]
    loss = -differentiable.reward(envs.problems, act(observations)).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()


def trained(env: gym.Env[Any, Any]) -> cfenv.Policy:
    """The benchmark takes a function from an environment to a policy."""
    return lambda observation: act(observation)[0].detach().numpy()


trained.observation = "compact"  # type: ignore[attr-defined]
for result in cfenv.evaluate("no-precoding", trained, tasks="lsfd-mr"):
    print(result)
