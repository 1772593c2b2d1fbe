"""Stable-Baselines3 algorithms as learners, and its stock PPO."""

from typing import Any

from stable_baselines3 import PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from torch import nn

import cfenv
from cfenv.envs.sb3 import CellFreeVecEnv

from .learner import Learner, TrainingConfig


class Sb3Learner(Learner):
    """Runs `algorithm.learn` round by round."""

    algorithm: BaseAlgorithm
    rewards_per_step = 1

    def train_round(self, index: int) -> int:
        algorithm, before = self.algorithm, self.algorithm.num_timesteps
        algorithm.set_logger(Logger(None, []))
        algorithm.set_random_seed(self.round_seed(index))
        algorithm.lr_schedule = lambda _: self.round_learning_rate(index)
        algorithm._last_obs = None  # Makes `learn` reset, so the seed takes effect.
        algorithm.learn(
            self.config.steps_per_round * self.rewards_per_step, reset_num_timesteps=False
        )
        return algorithm.num_timesteps - before

    def round_learning_rate(self, index: int) -> float:
        """The rate in the middle of a round."""
        return self.learning_rate(index, self.config.steps_per_round // 2)

    def state_dict(self) -> dict[str, Any]:
        return {
            "parameters": self.algorithm.get_parameters(),
            "steps": self.algorithm.num_timesteps,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.algorithm.set_parameters(state["parameters"])
        self.algorithm.num_timesteps = state["steps"]


class StockPpoLearner(Sb3Learner):
    """PPO("MlpPolicy", env) with every default and the raw reward. A step is one reward."""

    config_type, model_kind = TrainingConfig, "mlp"

    def __init__(self, task: cfenv.Task, config: TrainingConfig) -> None:
        super().__init__(task, config)
        envs = CellFreeVecEnv(1, config=task, **self.interface)
        self.algorithm = ppo = PPO("MlpPolicy", envs, device="cpu")
        layers = [*ppo.policy.mlp_extractor.policy_net, ppo.policy.action_net]
        linear = [layer for layer in layers if isinstance(layer, nn.Linear)]
        sizes = [linear[0].in_features, *(layer.out_features for layer in linear)]
        self.architecture = {"sizes": sizes}
        self.model = nn.ModuleDict({"layers": nn.Sequential(*layers)})

    def round_learning_rate(self, index: int) -> float:
        return self.config.learning_rate
