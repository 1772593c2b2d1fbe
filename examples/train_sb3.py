"""Train Stable-Baselines3's PPO on rewards alone, and score the saved model."""

import math
import tempfile
from pathlib import Path

from stable_baselines3 import PPO

import cfenv
from cfenv.envs.sb3 import CellFreeVecEnv
from cfenv_agents.training.ppo import CentredOnEachDrop, GraphPolicy

DROPS, TRIES = 16, 8

# Drops differ far more than actions do: try several actions on each, and pay the differences.
envs = CentredOnEachDrop(CellFreeVecEnv(DROPS * TRIES, config="lsfd-mr"), TRIES)
size = {"width": 32, "node_width": 64, "layers": 2, "centralized": False, "joint_pilots": False}
model = PPO(
    GraphPolicy,  # It shares weights across UEs and APs. Put your own policy here.
    envs,
    n_steps=1,
    batch_size=DROPS * TRIES,
    n_epochs=2,
    learning_rate=1e-3,
    # The default noise, of spread 1, would drown the action.
    policy_kwargs={"architecture": size, "log_std_init": math.log(0.03)},
    seed=0,
    device="cpu",
)
model.learn(10_000)

with tempfile.TemporaryDirectory() as folder:
    model.save(Path(folder) / "ppo.zip")
    for result in cfenv.evaluate("no-precoding", Path(folder) / "ppo.zip", tasks="lsfd-mr"):
        print(result)
