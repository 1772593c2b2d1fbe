"""Learn on CellFreeUplink-v0 from rewards alone, by scoring many actions on each drop."""

from typing import Any

import gymnasium as gym
import torch

import cfenv

NUM_APS, NUM_UES, ANTENNAS = 20, 10, 4
DROPS, PAIRS, NOISE, STEPS = 16, 32, 0.03, 1300

torch.manual_seed(0)
torch.set_num_threads(1)  # The environments use the cores.
# All UEs share one network, from a UE's sorted gains and direction to its N² action numbers.
network = torch.nn.Sequential(
    torch.nn.Linear(NUM_APS + ANTENNAS**2, 64),
    torch.nn.SiLU(),
    torch.nn.Linear(64, 64),
    torch.nn.SiLU(),
    torch.nn.Linear(64, ANTENNAS**2),
)


def act(observation: dict[str, Any]) -> torch.Tensor:
    """Actions (B, K·N²) for one compact observation or a batch of B."""
    gains = torch.as_tensor(observation["gain"]).reshape(-1, NUM_APS, NUM_UES).mT.sort().values
    direction = torch.as_tensor(observation["transmit_correlation"]).reshape(-1, NUM_UES, 16)
    return 0.1 * network(torch.cat([gains, 8 * direction], -1)).flatten(1)


envs: Any = gym.make_vec(
    "CellFreeUplink-v0", DROPS, observation="compact", autoreset_mode="SameStep"
)
envs.reset(seed=0)
optimizer = torch.optim.Adam(network.parameters(), 1e-2)
schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, STEPS)
for _ in range(STEPS):
    actions = act(envs.reset()[0])[:, None]
    noise = torch.randn(DROPS, PAIRS, actions.shape[-1])
    noise = torch.cat([noise, -noise], 1)
    rewards = torch.tensor(envs.score((actions + NOISE * noise).detach().numpy()))
    # The mean of a drop's own rewards is the baseline, so there is no critic.
    advantages = (rewards - rewards.mean(1, True)) / rewards.std(1, keepdim=True)
    optimizer.zero_grad()
    (-advantages[..., None] * noise * actions).mean().backward()
    optimizer.step()
    schedule.step()


def trained(env: gym.Env[Any, Any]) -> cfenv.Policy:
    return lambda observation: act(observation)[0].numpy(force=True)


trained.observation = "compact"  # type: ignore[attr-defined]
budget = cfenv.benchmark.TrainingBudget(rewards=envs.rewards_used)
print(cfenv.evaluate("no-precoding", trained, tasks="lsfd-mr", training=budget))
