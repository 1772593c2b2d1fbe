"""Stable-Baselines3 algorithms as learners, and its stock PPO and SAC."""

import math
from functools import partial
from typing import Any, cast

from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from torch import nn

import cfenv
from cfenv.envs.sb3 import CellFreeVecEnv, SimpleVecEnv
from cfenv.simple import SIMPLE_UE_ID, SIMPLE_UPLINK_ID
from cfenv.support.validation import Count, Positive, Share
from cfenv.traffic import TrafficTask

from .learner import Checkpoint, Learner, TrainingConfig, precoders_only

_RANDOM_STEPS, _GRADIENT_STEPS = 1000, 2


class Sb3Learner(Learner):
    """Runs `algorithm.learn` round by round."""

    algorithm: BaseAlgorithm
    # SB3's steps in one of ours, if they are not its rewards.
    timesteps_per_step: int | None = None

    def train_round(self, index: int) -> int:
        algorithm, before = self.algorithm, self.algorithm.num_timesteps
        algorithm.set_logger(Logger(None, []))
        algorithm.set_random_seed(self.round_seed(index))
        algorithm.lr_schedule = partial(self.scheduled_rate, index)
        algorithm._last_obs = None  # Makes `learn` reset, so the seed takes effect.
        each = self.timesteps_per_step or self.rewards_per_step
        algorithm.learn(self.config.steps_per_round * each, reset_num_timesteps=False)
        return (algorithm.num_timesteps - before) // each * self.rewards_per_step

    def scheduled_rate(self, index: int, remaining: float) -> float:
        """The rate in the middle of a round or, in a lone round, with that share `remaining`."""
        steps = self.config.steps_per_round
        return self.learning_rate(
            index, steps // 2 if self.config.rounds > 1 else int((1 - remaining) * steps)
        )

    def keep_actor(self, layers: list[nn.Module], **architecture: object) -> None:
        """Take a stock policy's layers as the model."""
        linear = [layer for layer in layers if isinstance(layer, nn.Linear)]
        sizes = [linear[0].in_features, *(layer.out_features for layer in linear)]
        self.architecture = {"sizes": sizes, **architecture}
        self.model = nn.ModuleDict({"layers": nn.Sequential(*layers)})

    def state_dict(self) -> Checkpoint:
        return {
            "parameters": self.algorithm.get_parameters(),
            "steps": self.algorithm.num_timesteps,
        }

    def load_state_dict(self, state: Checkpoint) -> None:
        self.algorithm.set_parameters(state["parameters"], device=self.device)
        self.algorithm.num_timesteps = state["steps"]


class PlainPpoLearner(Sb3Learner):
    """PPO("MlpPolicy", env) with every default and the raw reward. A step is one reward."""

    config_type, model_kind = TrainingConfig, "mlp"

    def __init__(self, task: cfenv.Task, config: TrainingConfig) -> None:
        super().__init__(task, config)
        envs = CellFreeVecEnv(1, config=task, **self.interface)
        self.algorithm = ppo = PPO("MlpPolicy", envs, device=self.device)
        self.keep_actor([*ppo.policy.mlp_extractor.policy_net, ppo.policy.action_net])

    def scheduled_rate(self, index: int, remaining: float) -> float:
        return self.config.learning_rate


class StockConfig(TrainingConfig):
    """A step is a `rollout` of so many steps in each of about so many `rows`, and its update.

    `noise` is PPO's first spread, or the first weight of SAC's entropy.
    """

    rows: Count
    rollout: Count
    batch_size: Count
    discount: Share
    noise: Positive


class StockPpoLearner(Sb3Learner):
    """PPO with its stock policy, on the simple form that suits the task."""

    config_type = StockConfig

    def __init__(self, task: cfenv.Task, config: StockConfig) -> None:
        super().__init__(task, config)
        # One agent for all does better only where the worst UE decides the reward.
        is_central = (
            task.objective.is_max_min and task.dynamics.is_still and not task.knowledge.is_local
        )
        self.model_kind = "simple" if is_central else "simple-ue"
        count = config.rows if is_central else -(-config.rows // task.num_ues) * task.num_ues
        form = SIMPLE_UPLINK_ID if is_central else SIMPLE_UE_ID
        envs = SimpleVecEnv(form, count, config=task, num_threads=config.threads)
        self.timesteps_per_step = count * config.rollout
        # A row's reward is a difference to that of its network.
        self.rewards_per_step = self.timesteps_per_step + (
            0 if is_central else self.timesteps_per_step // task.num_ues
        )
        # In the simple uplink, each step of an episode has a network of its own.
        self.build(
            envs,
            gamma=0 if is_central else config.discount,
            batch_size=config.batch_size,
            device=self.device,
        )

    @classmethod
    def training_task(cls, task: cfenv.Task) -> cfenv.Task:
        if isinstance(task, TrafficTask):
            return precoders_only(task).with_standard_interface()
        return super().training_task(task)

    def build(self, envs: SimpleVecEnv, **options: Any) -> None:
        """Make the untrained algorithm."""
        policy = {"log_std_init": math.log(self.config.noise)}
        self.algorithm = ppo = PPO(
            "MlpPolicy", envs, n_steps=self.config.rollout, policy_kwargs=policy, **options
        )
        self.keep_actor([*ppo.policy.mlp_extractor.policy_net, ppo.policy.action_net])


class StockSacLearner(StockPpoLearner):
    """SAC likewise, with the layers of PPO's policy. Its checkpoints hold no replay buffer."""

    def build(self, envs: SimpleVecEnv, **options: Any) -> None:
        self.algorithm = sac = SAC(
            "MlpPolicy",
            envs,
            learning_starts=_RANDOM_STEPS,
            train_freq=self.config.rollout,
            gradient_steps=_GRADIENT_STEPS,
            ent_coef=f"auto_{self.config.noise}",
            policy_kwargs={"net_arch": [64, 64], "activation_fn": nn.Tanh},
            **options,
        )
        self.keep_actor([*sac.actor.latent_pi, sac.actor.mu], is_squashed=True)

    def train_round(self, index: int) -> int:
        # Each round starts its buffer afresh, so that a resumed run is the same as an unbroken one.
        cast(Any, self.algorithm).replay_buffer.reset()
        return super().train_round(index)

    def state_dict(self) -> Checkpoint:
        return super().state_dict() | {"entropy": cast(Any, self.algorithm).log_ent_coef.data}

    def load_state_dict(self, state: Checkpoint) -> None:
        super().load_state_dict(state)
        cast(Any, self.algorithm).log_ent_coef.data.copy_(state["entropy"])
