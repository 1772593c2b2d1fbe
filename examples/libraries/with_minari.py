"""Record I-WMMSE's decisions as a Minari dataset, imitate them offline, and score the imitation."""

import os
import tempfile
from typing import Any

import gymnasium as gym
import minari
import numpy as np
import torch

import cfenv
from cfenv_baselines import iwmmse

NUM_UES, DATASET = 10, "cellfree/iwmmse-v0"

folder = tempfile.TemporaryDirectory()
os.environ["MINARI_DATASETS_PATH"] = folder.name  # Leave this out to keep the dataset.

env = minari.DataCollector(gym.make("CellFreeUplink-v0", observation="compact"), record_infos=True)
for seed in range(100):
    env.reset(seed=seed)
    env.step(env.unwrapped.encode(iwmmse(env.unwrapped.problem).precoders))
env.create_dataset(DATASET, algorithm_name="I-WMMSE", description="One decision on each network")


def features(observation: dict[str, Any]) -> torch.Tensor:
    """One row for each UE: its five best gains, and its strong direction."""
    gains = np.sort(observation["gain"].reshape(-1, NUM_UES).T)[:, -5:]
    directions = 4 * observation["transmit_correlation"].reshape(NUM_UES, -1)
    return torch.as_tensor(np.hstack([gains, directions]))


episodes = list(minari.load_dataset(DATASET))
inputs = torch.cat([features({k: v[0] for k, v in e.observations.items()}) for e in episodes])
targets = torch.cat([torch.as_tensor(e.actions[0]).reshape(NUM_UES, -1) for e in episodes])

torch.manual_seed(0)
network = torch.nn.Sequential(torch.nn.Linear(21, 64), torch.nn.SiLU(), torch.nn.Linear(64, 16))
optimizer = torch.optim.Adam(network.parameters(), 1e-2)
for _ in range(500):
    optimizer.zero_grad()
    (network(inputs) - targets).square().mean().backward()
    optimizer.step()


def imitation(env: gym.Env[Any, Any]) -> cfenv.Policy:
    """The benchmark takes a function from an environment to a policy."""
    return lambda observation: network(features(observation)).detach().numpy().ravel()


imitation.observation = "compact"  # type: ignore[attr-defined]
print(*cfenv.evaluate("no-precoding", imitation, tasks="lsfd-mr"), sep="\n")
folder.cleanup()
