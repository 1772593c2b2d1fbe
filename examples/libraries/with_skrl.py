"""Train PPO with skrl on a vector environment, and score it."""

import gymnasium as gym
import torch
from skrl.agents.torch.ppo import PPO, PPO_CFG
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.trainers.torch import SequentialTrainer
from skrl.utils import set_seed
from skrl.utils.model_instantiators.torch import deterministic_model, gaussian_model

import cfenv

set_seed(0)
envs = wrap_env(gym.make_vec("CellFreeUplinkSimple-v0", 32))
spaces = {"observation_space": envs.observation_space, "action_space": envs.action_space}
network = [{"name": "net", "input": "OBSERVATIONS", "layers": [64], "activations": "tanh"}]
policy = gaussian_model(**spaces, network=network, output="ACTIONS", initial_log_std=-1.2)
value = deterministic_model(**spaces, network=network, output="ONE")

settings = PPO_CFG(rollouts=8, learning_epochs=4, discount_factor=0.0)
settings.experiment.write_interval = settings.experiment.checkpoint_interval = 0
memory = RandomMemory(memory_size=8, num_envs=envs.num_envs)
agent = PPO(models={"policy": policy, "value": value}, memory=memory, cfg=settings, **spaces)
SequentialTrainer(env=envs, agents=agent, cfg={"timesteps": 160, "headless": True}).train()


def predict(observation: cfenv.Array) -> torch.Tensor:
    """The mean action."""
    seen = torch.as_tensor(observation[None], device=policy.device)
    return policy.compute({"observations": seen}, "policy")[0]


print(cfenv.evaluate("no-precoding", cfenv.from_simple(predict, "skrl"), tasks="lsfd-mr"))
