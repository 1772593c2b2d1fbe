"""The scheduler, trained by Stable-Baselines3's PPO in CellFreeTraffic-v0."""

import math
from typing import Any, Literal

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.policies import MultiInputActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn
from torch import Tensor, nn

import cfenv
from cfenv.envs.sb3 import CellFreeVecEnv
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.support.arrays import Array, either
from cfenv.support.validation import Count, Positive, Share
from cfenv.traffic.task import traffic_task_of
from cfenv_baselines.traffic import urgency

from ..scheduler import (
    RELATIONS,
    SCORE_UNITS,
    corrections,
    hidden_states,
    node_features,
    read_graph,
    weight_shapes,
)
from .learner import TrainingConfig, precoders_only
from .parameters import LinearMaps
from .sb3 import Sb3Learner

# About this share of what arrives is delivered. Charging it on arrival centres the reward.
_USUAL_SHARE = 0.7


class SchedulerConfig(TrainingConfig):
    """A step is one rollout of `rollout_slots` slots in each of `num_envs` copies.

    The copies are shared evenly among `area_sides`, if there are any, so that the scheduler meets
    denser networks than the task's. `rule_version` is the version of `urgency` that it corrects.
    """

    num_envs: Count
    rollout_slots: Count
    batch_size: Count
    epochs: Count
    discount: Share
    gae_lambda: Share
    noise: Positive
    width: Count
    layers: Count
    area_sides: tuple[Positive, ...] = ()
    rule_version: Literal[1, 2] = 1


class _SideBySide(CellFreeVecEnv):
    """The copies of several tasks of one size, as one vector environment without infos."""

    def __init__(self, tasks: list[cfenv.Task], num_envs: int, threads: int) -> None:
        if num_envs % len(tasks):
            raise ValueError(f"num_envs is {num_envs}: give a multiple of the {len(tasks)} areas")
        super().__init__(num_envs, config=tasks[0], num_threads=threads)
        self._shares = [
            CellFreeVectorEnv(num_envs // len(tasks), task, "SameStep", threads) for task in tasks
        ]

    def reset(self) -> VecEnvObs:
        seeds = np.array(self._seeds).reshape(len(self._shares), -1).tolist()
        self._reset_seeds()
        return _joined([e.reset(seed=own)[0] for e, own in zip(self._shares, seeds, strict=True)])

    def step_wait(self) -> VecEnvStepReturn:
        actions = np.split(self._actions, len(self._shares))
        steps = [envs.step(own) for envs, own in zip(self._shares, actions, strict=True)]
        observations, rewards, ended, *_ = zip(*steps, strict=True)
        paid = np.concatenate(rewards, dtype=np.float32)
        return _joined(observations), paid, np.concatenate(ended), []


def _joined(observations: Any) -> dict[str, Array]:
    return {key: np.concatenate([each[key] for each in observations]) for key in observations[0]}


class CorrectingTheRule(VecEnvWrapper):
    """Shows each slot as a graph, and takes corrections to `urgency`'s scores as the action.

    The reward is the goodput over the drop's mean solo rate, less a share of the frames that
    arrive. No action changes arrivals, so that only removes noise.
    """

    def __init__(self, venv: CellFreeVecEnv, rule: Array) -> None:
        self._rule = rule
        self._task, ues = venv.task, venv.task.num_ues
        nodes = ues, node_features(rule.shape[1])
        shapes = {"nodes": nodes, "edges": (RELATIONS, ues, ues), "worth": (ues,)}
        boxes: Any = {
            key: spaces.Box(-np.inf, np.inf, shape, np.float32) for key, shape in shapes.items()
        }
        super().__init__(
            venv, spaces.Dict(boxes), spaces.Box(-20, 20, (ues * len(SCORE_UNITS),), np.float32)
        )

    def reset(self) -> VecEnvObs:
        return self._show(self.venv.reset())

    def step_async(self, actions: Array) -> None:
        scores = self._scores + SCORE_UNITS * actions.reshape(self._scores.shape)
        self.venv.step_async(urgency.action_of(scores, self._traffic))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, _ = self.venv.step_wait()
        rewards, earlier = rewards / self._unit, self._traffic
        shown = self._show(observations)
        arrived = self._traffic.slots_left >= earlier.slots_left
        rewards -= _USUAL_SHARE * (shown["worth"] * arrived).sum(-1) * ~ended
        return shown, rewards, ended, [{} for _ in ended]

    def _show(self, entries: Any) -> dict[str, Array]:
        traffic = self._traffic = cfenv.traffic_from_observation(entries, self._task)
        terms = urgency.terms_of(traffic, entries)[..., : self._rule.shape[1]]
        self._scores = terms @ self._rule.T
        self._unit = 8 * (traffic.weights * traffic.solo_rate).mean(-1) + 1e-9
        worth = (traffic.weights * traffic.size / self._unit[:, None]).astype(np.float32)
        return {**read_graph(traffic, entries, terms, self._scores)._asdict(), "worth": worth}


class SchedulerPolicy(MultiInputActorCriticPolicy):
    """Gaussian corrections for the UEs that have a frame. The value sums over the UEs."""

    def __init__(self, *args: Any, architecture: dict[str, Any], **kwargs: Any) -> None:
        self._architecture = architecture
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        width = self._architecture["width"]
        self.network = LinearMaps(weight_shapes(**self._architecture))
        self.critic = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 2))
        self.log_std = nn.Parameter(torch.full((len(SCORE_UNITS),), self.log_std_init))
        self.optimizer = torch.optim.Adam(
            self.parameters(), lr_schedule(1), betas=(0.9, 0.99), fused=True
        )

    def _means_and_values(self, obs: Any) -> tuple[Tensor, Tensor]:
        weights = self.network.weights
        states = hidden_states(weights, obs["nodes"], obs["edges"])
        chance, later = self.critic(states).unbind(-1)
        values = (obs["worth"] * chance.sigmoid() + 0.3 * later).sum(-1, keepdim=True)
        return either(corrections(weights, states)), values

    def _log_prob(self, obs: Any, means: Tensor, actions: Tensor) -> Tensor:
        deviations = (actions.reshape(means.shape) - means) / self.log_std.exp()
        return -((0.5 * deviations**2 + self.log_std).sum(-1) * (obs["worth"] > 0)).sum(-1)

    def predict_values(self, obs: object) -> Tensor:
        return self._means_and_values(obs)[1]

    def forward(self, obs: object, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        means, values = self._means_and_values(obs)
        actions = means + (not deterministic) * self.log_std.exp() * torch.randn_like(means)
        return actions.flatten(1), values, self._log_prob(obs, means, actions)

    def evaluate_actions(
        self, obs: object, actions: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        means, values = self._means_and_values(obs)
        return values, self._log_prob(obs, means, actions), None


class SchedulerLearner(Sb3Learner):
    """PPO on whole episodes, with priorities as the environment's action."""

    config_type, model_kind = SchedulerConfig, "scheduler"

    def __init__(self, task: cfenv.Task, config: SchedulerConfig) -> None:
        super().__init__(task, config)
        seen = task.replace(**self.interface)
        sides = () if "area_side" in seen.unused_fields() else config.area_sides
        areas = [seen.replace(area_side=side) for side in sides]
        envs = _SideBySide(areas or [seen], config.num_envs, config.threads)
        rule = urgency.VERSIONS[config.rule_version][
            traffic_task_of(task).battery_slots is not None
        ]
        self.architecture = {"width": config.width, "layers": config.layers, "rule": rule.tolist()}
        self.algorithm = PPO(
            SchedulerPolicy,
            CorrectingTheRule(envs, rule),
            n_steps=config.rollout_slots,
            batch_size=config.batch_size,
            n_epochs=config.epochs,
            gamma=config.discount,
            gae_lambda=config.gae_lambda,
            vf_coef=2.0,
            max_grad_norm=2.0,
            policy_kwargs={
                "architecture": self.architecture,
                "log_std_init": math.log(config.noise),
            },
            device=self.device,
        )
        self.model = self.algorithm.policy.network  # type: ignore[assignment]
        self.rewards_per_step = config.num_envs * config.rollout_slots

    @classmethod
    def training_task(cls, task: cfenv.Task) -> cfenv.Task:
        return precoders_only(traffic_task_of(task))

    @property
    def interface(self) -> dict[str, str]:
        return {"observation": "compact", "action": "priorities"}
