"""Train our graph policy with Stable-Baselines3's PPO, on rewards alone, and score it."""

import gymnasium as gym

import cfenv
from cfenv_agents.sb3 import graph_ppo

model = graph_ppo(gym.make("CellFreeUplink-v0"), seed=0)
model.learn(10_000)
print(cfenv.evaluate("no-precoding", model, tasks="lsfd-mr"))
