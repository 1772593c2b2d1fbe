"""Train Stable-Baselines3's stock PPO on the simple environments, and score it.

The results go to docs/stock-ppo. A saved model is not trained again, so the command resumes.
"""

import sys
from pathlib import Path

import gymnasium as gym
import torch
from stable_baselines3 import PPO

import cfenv
from cfenv.disk.files import atomic
from cfenv.envs.sb3 import SimpleVecEnv

STEPS = 200_000
RUNS = {
    "lsfd-mr": ("CellFreeUplinkSimple-v0", "core-v1"),
    "deadlines": ("CellFreeTrafficSimple-v0", "traffic-v1"),
    "local": ("CellFreeUeSimple-v0", "partial-v1"),
    "local-sum": ("CellFreeUeSimple-v0", "partial-v1"),
}


def untrained(environment: str, task: str) -> PPO:
    """PPO as it comes, but with shorter rollouts and larger batches on the many rows of UEs."""
    if environment != "CellFreeUeSimple-v0":
        return PPO("MlpPolicy", gym.make(environment), seed=0, device="cpu")
    envs = SimpleVecEnv(environment, 160, config=task, num_threads=1)
    return PPO("MlpPolicy", envs, n_steps=16, batch_size=640, seed=0, device="cpu")


def main(task: str) -> None:
    """Train and score on one task."""
    environment, suite = RUNS[task]
    path = Path("runs") / f"stock-ppo.{task}.zip"
    if not path.exists():
        model = untrained(environment, task).learn(STEPS)
        with atomic(path) as temporary, temporary.open("wb") as file:
            model.save(file)
    (result,) = cfenv.evaluate(
        path,
        suite=suite,
        tasks=task,
        name="stock-ppo",
        out="docs/stock-ppo",
        overwrite=True,
        command=f"python benchmarks/stock_ppo.py {task}",
    )
    print(result)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in sys.argv[1:] or RUNS:
        main(name)
