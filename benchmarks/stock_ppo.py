"""Train Stable-Baselines3's PPO and DQN on the simple environments, and score it.

The results go to docs/stock-ppo. A saved model is not trained again, so the command resumes.
Name some of `RUNS` as arguments to do only those.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import torch
from stable_baselines3 import DQN, PPO

import cfenv
from cfenv.envs.sb3 import CellFreeVecEnv, SimpleVecEnv
from cfenv.support.files import atomic
from cfenv_agents.sb3 import graph_ppo


def recipe() -> PPO:
    """The README's settings, which were chosen on validation drops."""
    envs = SimpleVecEnv("CellFreeUplinkSimple-v0", 64)
    return PPO("MlpPolicy", envs, gamma=0, n_steps=16, batch_size=256, learning_rate=1e-3, seed=0)


def first_call() -> PPO:
    """The README's first lines."""
    return graph_ppo(gym.make("CellFreeUplink-v0"), seed=0)


def every_default(environment: str, algorithm: type[PPO | DQN] = PPO) -> PPO | DQN:
    """The algorithm as it comes."""
    return algorithm("MlpPolicy", gym.make(environment), seed=0, device="cpu")


def on_rows(task: str) -> PPO:
    """Shorter rollouts and larger batches suit the many rows of UEs."""
    envs = SimpleVecEnv("CellFreeUeSimple-v0", 160, config=task, num_threads=1)
    return PPO("MlpPolicy", envs, n_steps=16, batch_size=640, seed=0, device="cpu")


def on_the_downlink() -> PPO:
    """The recipe's settings, with each AP's numbers in the order of its UEs' gains."""
    envs: Any = CellFreeVecEnv(64, config="downlink", action="ranked", observation="flat-compact")
    centred = cfenv.RelativeReward(envs, mode="ratio")
    return PPO(
        "MlpPolicy", centred, gamma=0, n_steps=16, batch_size=256, learning_rate=1e-3, seed=0
    )


class Run(NamedTuple):
    """One model, and where it is scored."""

    untrained: Callable[[], PPO | DQN]
    suite: str
    task: str
    steps: int = 200_000
    policy: str = "stock-ppo"


on_pilots = partial(every_default, "CellFreePilotsSimple-v0")
RUNS = {
    "first-call": Run(first_call, "core-v1", "lsfd-mr", 10_000, "readme-graph-ppo"),
    "recipe": Run(recipe, "core-v1", "lsfd-mr", 50_000, "readme-ppo"),
    "lsfd-mr": Run(partial(every_default, "CellFreeUplinkSimple-v0"), "core-v1", "lsfd-mr"),
    "deadlines": Run(partial(every_default, "CellFreeTrafficSimple-v0"), "traffic-v1", "deadlines"),
    "local": Run(partial(on_rows, "local"), "partial-v1", "local"),
    "local-sum": Run(partial(on_rows, "local-sum"), "partial-v1", "local-sum"),
    "pilots": Run(on_pilots, "pilots-v1", "pilot-choice", 100_000),
    "pilots-dqn": Run(partial(on_pilots, DQN), "pilots-v1", "pilot-choice", 100_000, "stock-dqn"),
    "downlink": Run(on_the_downlink, "downlink-v1", "downlink", 30_000),
}


def train_and_score(name: str) -> float | None:
    """The seconds that training took, unless the model was there already."""
    run, path, seconds = RUNS[name], Path("runs") / f"stock-ppo.{name}.zip", None
    if not path.exists():
        model = run.untrained()
        start = time.perf_counter()
        model.learn(run.steps)
        seconds = time.perf_counter() - start
        with atomic(path) as temporary, temporary.open("wb") as file:
            model.save(file)
    (result,) = cfenv.evaluate(
        path,
        suite=run.suite,
        tasks=run.task,
        name=run.policy,
        out="docs/stock-ppo",
        overwrite=True,
        command=f"python benchmarks/stock_ppo.py {name}",
    )
    print(result, "" if seconds is None else f"after {seconds:.0f} s of training")
    return seconds


if __name__ == "__main__":
    torch.set_num_threads(1)
    times = {name: train_and_score(name) for name in sys.argv[1:] or RUNS}
    if (quick := times.get("recipe")) and (slow := times.get("lsfd-mr")):
        print(f"The recipe takes {quick / slow:.2f} of the time of PPO's defaults.")
