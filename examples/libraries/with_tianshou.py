"""Train PPO with Tianshou, and score it."""

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm import PPO
from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from tianshou.utils.net.common import Net
from tianshou.utils.net.continuous import ContinuousActorProbabilistic, ContinuousCritic
from torch.distributions import Independent, Normal

import cfenv

torch.manual_seed(0)
np.random.seed(0)  # noqa: NPY002 - Tianshou shuffles with NumPy's global generator.
envs = DummyVectorEnv([lambda: gym.make("CellFreeUplinkSimple-v0")] * 8)
envs.seed(0)
observations, actions = envs.observation_space[0], envs.action_space[0]
actor = ContinuousActorProbabilistic(
    preprocess_net=Net(state_shape=observations.shape, hidden_sizes=[64]),
    action_shape=actions.shape,
    unbounded=True,
)
torch.nn.init.constant_(actor.sigma_param, -1.2)
policy = ProbabilisticActorPolicy(
    actor=actor,
    dist_fn=lambda mean_and_spread: Independent(Normal(*mean_and_spread), 1),
    action_space=actions,
    action_scaling=False,
)
algorithm = PPO(
    policy=policy,
    critic=ContinuousCritic(preprocess_net=Net(state_shape=observations.shape, hidden_sizes=[64])),
    optim=AdamOptimizerFactory(lr=1e-3),
    gamma=0.0,  # An action does not affect the next network.
)
algorithm.run_training(
    OnPolicyTrainerParams(
        training_collector=Collector(algorithm, envs, VectorReplayBuffer(256, len(envs))),
        max_epochs=1,
        epoch_num_steps=5120,
        collection_step_num_env_steps=256,
        update_step_num_repetitions=4,
        verbose=False,
        show_progress=False,
    )
)

agent = cfenv.from_simple(lambda observation: actor(observation[None])[0][0], "tianshou")
print(cfenv.evaluate("no-precoding", agent, tasks="lsfd-mr"))
