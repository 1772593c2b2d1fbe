"""Stable-Baselines3's PPO on the environment's rewards alone, with the graph network as actor."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import DictRolloutBuffer
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import MultiInputActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn
from torch import Tensor, nn

import cfenv
from cfenv.envs.sb3 import CellFreeVecEnv, first_seed
from cfenv.support.arrays import Array
from cfenv.support.validation import Count, Positive, whole_number
from cfenv.tasks.task import task_of

from .learner import GraphConfig, precoders_only
from .parameters import GraphPrecoder
from .sb3 import Sb3Learner

_ROUNDING = 1e-4
_NOT_CENTRED = (
    "this model has no critic, and learns only from rewards that are centred on each drop, which "
    "its environment does not give. To train on, call model = graph_ppo(env) and then "
    "model.set_parameters(file)"
)


class PpoConfig(GraphConfig):
    """A rollout tries `tries` noisy actions on each of `drops` new drops."""

    drops: Count
    tries: Count
    noise: Positive
    epochs: Count


class CentredOnEachDrop(VecEnvWrapper):
    """Groups of `tries` copies play the same drops, and are paid relative to their group's mean.

    Drops differ far more than nearby actions do, and this removes that variation exactly.
    """

    def __init__(self, venv: CellFreeVecEnv, tries: int) -> None:
        super().__init__(venv)
        if tries < 2:
            raise ValueError(f"tries is {tries}: give at least 2, so that there is a mean")
        self._tries = tries
        self.seed()

    def seed(self, seed: int | None = None) -> list[int | None]:
        """Seed each group alike, for the next reset."""
        first = first_seed(seed)
        self.venv._seeds = [first + row // self._tries for row in range(self.num_envs)]
        return self.venv._seeds

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        grouped = rewards.reshape(-1, self._tries)
        return observations, np.ravel(grouped - grouped.mean(1, keepdims=True)), ended, infos


class CentredRollouts(DictRolloutBuffer):
    """Refuses rewards that are not centred. SB3 saves this class with a model, but no wrapper."""

    def compute_returns_and_advantage(self, last_values: Tensor, dones: Array) -> None:
        if self.n_envs == 1 or abs(self.rewards.mean()) > _ROUNDING * (1 + self.rewards.std()):
            raise ValueError(_NOT_CENTRED)
        super().compute_returns_and_advantage(last_values, dones)


class GraphPolicy(MultiInputActorCriticPolicy):
    """Gaussian actions around the graph network's. Centred rewards need no critic: values are 0."""

    def __init__(
        self,
        observation_space: Any,
        action_space: Any,
        *args: Any,
        architecture: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        entries = getattr(observation_space, "spaces", {})
        if "correlation" not in entries:
            raise ValueError("GraphPolicy reads the 'full' observation: set observation='full'")
        read = {
            "centralized": "estimates" in entries,
            "joint_pilots": action_space.shape[0] > entries["pilot_precoders"].shape[0],
        }
        self._architecture = {
            "width": 32,
            "node_width": 64,
            "layers": 2,
            **read,
            **(architecture or {}),
        }
        super().__init__(observation_space, action_space, *args, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self.graph = GraphPrecoder(**self._architecture)
        noise = torch.full(self.action_space.shape or (), self.log_std_init)
        self.log_std = nn.Parameter(noise, requires_grad=False)
        self.optimizer = torch.optim.Adam(
            self.graph.parameters(), lr_schedule(1), betas=(0.9, 0.99), fused=True
        )

    def _get_constructor_parameters(self) -> dict[str, object]:
        return {**super()._get_constructor_parameters(), "architecture": self._architecture}

    def get_distribution(self, obs: Any) -> Distribution:
        if self.device.type != "cpu":
            return self.action_dist.proba_distribution(self.graph(obs), self.log_std)
        # A drop appears many times in a batch, and needs only one pass. A GPU would wait for that.
        keys = torch.stack([_checksums(values) for values in obs.values()], 1)
        distinct, inverse = keys.unique(dim=0, return_inverse=True)
        numbers = torch.arange(len(inverse), device=inverse.device)
        rows = inverse.new_empty(len(distinct)).scatter_(0, inverse, numbers)
        means = self.graph({key: values[rows] for key, values in obs.items()})
        return self.action_dist.proba_distribution(means[inverse], self.log_std)

    def predict_values(self, obs: Any) -> Tensor:
        return obs["gain"].new_zeros(len(obs["gain"]), 1)

    def forward(self, obs: object, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        distribution = self.get_distribution(obs)
        actions = distribution.get_actions(deterministic)
        return actions, self.predict_values(obs), distribution.log_prob(actions)

    def evaluate_actions(
        self, obs: object, actions: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        if len(actions) == 1:  # A model that was saved without `CentredRollouts` is on one copy.
            raise ValueError(_NOT_CENTRED)
        distribution = self.get_distribution(obs)
        return self.predict_values(obs), distribution.log_prob(actions), distribution.entropy()


def _checksums(rows: Tensor) -> Tensor:
    """A number for each of `rows`, (B, size), that tells different ones apart."""
    places = torch.arange(rows.shape[1], dtype=torch.float64, device=rows.device)
    return (rows * places.cos()).sum(1)


def graph_ppo(
    env: Any, drops: int = 16, tries: int = 8, noise: float = 0.03, **options: Any
) -> PPO:
    """Stable-Baselines3's PPO with a graph network that shares its weights across UEs and APs.

    Args:
        env: an environment from `gym.make("CellFreeUplink-v0")`, or its task. Training plays
            one-step episodes of that task on a vector environment, so wrappers are refused.
        drops: the new networks in each rollout.
        tries: the noisy actions on each. They are paid relative to their mean, so PPO needs no
            critic.
        noise: the standard deviation of the exploration. PPO's usual 1 would drown the action.
        **options: further arguments of `PPO`, such as `seed`, or `device`, which is "cpu".

    Returns:
        The untrained model. Call its `learn`, and give it to `cfenv.evaluate`. To go on from
        a saved model, first call `set_parameters(file)`.
    """
    _refuse_wrappers(env)
    task = precoders_only(task_of(env).replace(observation="full"))
    if not task.dynamics.is_still:
        raise cfenv.UnsupportedTask(
            f"dynamics is {task.dynamics.name!r}, but graph_ppo learns one step: train `scheduler`"
        )
    if not noise > 0:
        raise ValueError(f"noise is {noise!r}: give a positive number")
    count = whole_number("drops", drops, 1) * whole_number("tries", tries, 2)
    envs = CentredOnEachDrop(CellFreeVecEnv(count, config=task.replace(episode_length=1)), tries)
    policy = {"log_std_init": math.log(noise), **options.pop("policy_kwargs", {})}
    usual: dict[str, Any] = {
        "n_steps": 1,
        "batch_size": count,
        "n_epochs": 2,
        "learning_rate": 1e-3,
        "device": "cpu",
        "rollout_buffer_class": CentredRollouts,
    }
    return PPO(GraphPolicy, envs, policy_kwargs=policy, **usual | options)


def _refuse_wrappers(env: object) -> None:
    """Refuse any wrapper but those of `gym.make`, which change nothing."""
    while type(env) in (OrderEnforcing, PassiveEnvChecker):
        env = vars(env)["env"]
    inner = getattr(env, "vector", env)
    if getattr(inner, "unwrapped", inner) is not inner:
        raise ValueError(
            f"env has the wrapper {type(inner).__name__}, but graph_ppo trains on copies of the "
            "task, and centres their rewards itself: give env.unwrapped, and put a reward of your "
            "own into a cfenv.Objective"
        )


class PpoLearner(Sb3Learner):
    """A step is one rollout and its update."""

    config_type, model_kind = PpoConfig, "graph"

    def __init__(self, task: cfenv.Task, config: PpoConfig) -> None:
        super().__init__(task, config)
        self.architecture = config.architecture(task)
        self.algorithm = graph_ppo(
            task,
            config.drops,
            config.tries,
            config.noise,
            n_epochs=config.epochs,
            device=self.device,
            policy_kwargs={"architecture": self.architecture},
        )
        self.model = self.algorithm.policy.graph  # type: ignore[assignment]
        self.rewards_per_step = config.drops * config.tries
