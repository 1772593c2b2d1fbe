"""PPO in one file, in the style of CleanRL: nothing but Gymnasium and torch."""

import gymnasium as gym
import numpy as np
import torch
from torch import nn
from torch.distributions import Normal

import cfenv

ROLLOUTS, STEPS, EPOCHS, BATCH, CLIP = 20, 256, 4, 64, 0.2

torch.manual_seed(0)
env = gym.make("CellFreeUplinkSimple-v0")
inputs, outputs = map(gym.spaces.flatdim, (env.observation_space, env.action_space))
actor = nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, outputs))
log_std = nn.Parameter(torch.full((outputs,), -1.2))
optimizer = torch.optim.Adam([*actor.parameters(), log_std], 1e-3)


def distribution(observations: torch.Tensor) -> Normal:
    """The noisy actions that the agent tries."""
    return Normal(actor(observations), log_std.exp())


observation = env.reset(seed=0)[0]
for _ in range(ROLLOUTS):
    seen, tried, paid = torch.empty(STEPS, inputs), torch.empty(STEPS, outputs), np.empty(STEPS)
    with torch.no_grad():
        for step in range(STEPS):
            seen[step] = torch.as_tensor(observation)
            tried[step] = distribution(seen[step]).sample()
            observation, paid[step], terminated, truncated = env.step(tried[step].numpy())[:4]
            if terminated or truncated:
                observation = env.reset()[0]
        old_log_probability = distribution(seen).log_prob(tried).sum(-1)

    # An action does not affect the next network, so the reward itself is the advantage.
    advantages = torch.as_tensor((paid - paid.mean()) / paid.std())
    for _ in range(EPOCHS):
        for rows in torch.randperm(STEPS).split(BATCH):
            log_probability = distribution(seen[rows]).log_prob(tried[rows]).sum(-1)
            ratio = (log_probability - old_log_probability[rows]).exp()
            clipped = ratio.clamp(1 - CLIP, 1 + CLIP)
            optimizer.zero_grad()
            (-torch.minimum(ratio * advantages[rows], clipped * advantages[rows]).mean()).backward()
            optimizer.step()

agent = cfenv.from_simple(lambda observation: actor(torch.as_tensor(observation)), "single-file")
print(cfenv.evaluate("no-precoding", agent, tasks="lsfd-mr"))
