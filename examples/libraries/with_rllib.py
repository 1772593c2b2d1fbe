"""Train PPO with RLlib, in this process alone, and score it.

Ray's own processes ask cloud providers' metadata addresses where they run, even with its reports
off. One process needs none of them, so this starts none, and replaces `ray.put`. It has never
run on Ray's own processes. To try those, leave out the lines that prevent them.
"""

import os

os.environ.update(RAY_ENABLE_AUTO_CONNECT="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")

import ray
import torch
from ray.rllib.algorithms.ppo import PPOConfig

import cfenv
from cfenv.simple import SimpleUplinkEnv

ray.put = lambda value: value  # RLlib stores its config for remote workers, though there are none.

# RLlib has no encoder for a Dict, so cfenv.CellFreeUplinkEnv needs "observation": "flat-compact".
algorithm = (
    PPOConfig()
    .environment(SimpleUplinkEnv, env_config={"config": "lsfd-mr"})
    .env_runners(num_env_runners=0)
    .training(gamma=0.0, lr=1e-3, train_batch_size_per_learner=1024, num_epochs=6)
    .rl_module(model_config={"fcnet_hiddens": [64]})
    .debugging(seed=0)
    .build_algo()
)
for _ in range(4):
    algorithm.train()
module = algorithm.get_module()


def predict(observation: cfenv.Array) -> torch.Tensor:
    """The means, which come before the spreads."""
    found = module.forward_inference({"obs": torch.as_tensor(observation[None])})
    return found["action_dist_inputs"][0].chunk(2)[0]


print(cfenv.evaluate("no-precoding", cfenv.from_simple(predict, "rllib"), tasks="lsfd-mr"))
algorithm.stop()
