"""Train a small network by gradient ascent on the reward itself, and score it."""

from typing import Any

import gymnasium as gym
import torch

import cfenv
from cfenv import differentiable

NUM_APS, NUM_UES, ANTENNAS = 20, 10, 4
DEVICE = "cpu"  # All of the training runs there. We have not tested a GPU.

torch.manual_seed(0)
# All UEs share one network, from a UE's sorted gains and direction to its N² action numbers.
network = torch.nn.Sequential(
    torch.nn.Linear(NUM_APS + ANTENNAS**2, 64), torch.nn.SiLU(), torch.nn.Linear(64, ANTENNAS**2)
).to(DEVICE)


def act(observation: dict[str, Any]) -> torch.Tensor:
    """Actions (B, K·N²) for one compact observation or a batch of B."""
    seen = {key: torch.as_tensor(values, device=DEVICE) for key, values in observation.items()}
    gains = seen["gain"].reshape(-1, NUM_APS, NUM_UES).mT.sort().values
    direction = seen["transmit_correlation"].reshape(len(gains), NUM_UES, -1)
    return 0.1 * network(torch.cat([gains, 4 * direction], -1)).flatten(1)


generator = torch.Generator(DEVICE).manual_seed(0)
optimizer = torch.optim.Adam(network.parameters(), 1e-2)
for _ in range(100):
    batch = differentiable.draw(
        "lsfd-mr", 16, generator=generator, observation="compact", compiled=DEVICE == "cpu"
    )
    loss = -differentiable.reward(batch, act(batch.observation)).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()


def trained(env: gym.Env[Any, Any]) -> cfenv.Policy:
    """The benchmark takes a function from an environment to a policy."""
    return lambda observation: act(observation)[0].numpy(force=True)


trained.observation = "compact"  # type: ignore[attr-defined]
print(cfenv.evaluate("no-precoding", trained, tasks="lsfd-mr"))
