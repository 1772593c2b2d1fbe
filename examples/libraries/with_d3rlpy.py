"""Imitate a solver offline with d3rlpy, and score that.

d3rlpy pins Gymnasium 1.0, but works on ours. After installing it, run pip install "gymnasium>=1.2".
"""

from typing import Any

import d3rlpy
import gymnasium as gym
import numpy as np

import cfenv

envs: Any = gym.make_vec("CellFreeUplinkSimple-v0", 500)
observations, _ = envs.reset(seed=0)
actions = cfenv.load_policy("iwmmse-fast", envs)(observations)
# All the drops form one episode, as d3rlpy wants some steps in each.
ends = np.arange(500) == 499
dataset = d3rlpy.dataset.MDPDataset(observations, actions, envs.step(actions)[1], ends)

d3rlpy.seed(0)
model = d3rlpy.algos.BCConfig().create()
quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
model.fit(dataset, n_steps=300, n_steps_per_epoch=300, **quiet)

agent = cfenv.from_simple(lambda observation: model.predict(observation[None]), "d3rlpy")
print(cfenv.evaluate("no-precoding", agent, tasks="lsfd-mr"))
