"""Record a rule's play of traffic as a Minari dataset, imitate it offline, and score that."""

import os
import tempfile

import gymnasium as gym
import minari
import torch

import cfenv

DATASET = "cellfree/urgency-v0"

folder = tempfile.TemporaryDirectory()
os.environ["MINARI_DATASETS_PATH"] = folder.name  # Leave this out to keep the dataset.

env = minari.DataCollector(gym.make("CellFreeTrafficSimple-v0"), record_infos=True)
teacher = cfenv.load_policy("urgency", env)
for seed in range(25):
    (observation, _), ended = env.reset(seed=seed), False
    while not ended:
        observation, _, ended, _, _ = env.step(teacher(observation))
env.create_dataset(DATASET, algorithm_name="urgency", description="Priorities for frames")

episodes = list(minari.load_dataset(DATASET))
inputs = torch.cat([torch.as_tensor(episode.observations[:-1]) for episode in episodes])
targets = torch.cat([torch.as_tensor(episode.actions) for episode in episodes])

torch.manual_seed(0)
network = torch.nn.Sequential(torch.nn.Linear(51, 64), torch.nn.Tanh(), torch.nn.Linear(64, 10))
optimizer = torch.optim.Adam(network.parameters(), 1e-2)
for _ in range(300):
    optimizer.zero_grad()
    (network(inputs) - targets).square().mean().backward()
    optimizer.step()

imitation = cfenv.from_simple(lambda seen: network(torch.as_tensor(seen)), name="imitation")
print(cfenv.evaluate("iwmmse", imitation, suite="quick-traffic", tasks="deadlines"))
folder.cleanup()
