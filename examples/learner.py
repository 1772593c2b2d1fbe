"""A whole learner for learning-v1, from rewards alone. Copy it, and change what you like."""

import argparse
from typing import Any

import gymnasium as gym
import numpy as np
import torch

import cfenv

NETWORKS, PAIRS, NOISE, RATE = 16, 2, 0.1, 1e-2


def learner(task: cfenv.Task, seed: int, budget: int) -> Any:
    """One small network serves all users. It learns by trying opposite changes to its actions."""
    # Each row of this environment is one user, who sees its own links and sets three numbers.
    rows = NETWORKS * task.num_ues
    envs: Any = gym.make_vec(
        "CellFreeUeSimple-v0", rows, config=task, reward="shared", autoreset_mode="SameStep"
    )
    observations, _ = envs.reset(seed=seed)
    network = torch.nn.Sequential(
        torch.nn.Linear(observations.shape[1], 64),
        torch.nn.SiLU(),
        torch.nn.Linear(64, 64),
        torch.nn.SiLU(),
        torch.nn.Linear(64, 3),
    )
    # A step scores the changes on each network, and then plays one action to move on.
    steps = budget // (NETWORKS * (2 * PAIRS + 1))
    optimizer = torch.optim.Adam(network.parameters(), RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, max(steps, 1))

    def act(seen: np.ndarray[Any, Any]) -> torch.Tensor:
        return 0.3 * network(torch.from_numpy(seen)) - torch.tensor([0.2, 0, 0])

    for _ in range(steps):
        actions = act(observations)
        noise = torch.randn(rows, PAIRS, 3)
        tried = actions.detach()[:, None] + NOISE * torch.cat([noise, -noise], 1)
        up, down = torch.from_numpy(envs.score(tried.numpy())).float().chunk(2, 1)
        # The opposite change on the same network is the baseline, so there is no critic.
        slopes = (up - down) / ((up - down).std() + 1e-9)
        gain = (slopes[..., None] * noise * actions[:, None]).mean()
        # An action does nothing past its bounds, nor a power above zero, so pull those back.
        outside = actions - actions.clamp(-torch.ones(3), torch.tensor([0.0, 1, 1]))
        optimizer.zero_grad()
        (outside.square().mean() - gain).backward()
        optimizer.step()
        schedule.step()
        observations = envs.step(actions.detach().numpy())[0]
    return cfenv.from_simple(act, by_ue=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--task", default="lsfd-mr")
    parser.add_argument("--budget", type=int, default=10_000)
    chosen = parser.parse_args()
    print(cfenv.evaluate_learner(learner, tasks=chosen.task, budgets=chosen.budget, seeds=2))
