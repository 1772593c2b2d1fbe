"""Stable-Baselines3's SAC, with graph networks as actor and critic."""

import math
from typing import Any

import torch
from gymnasium.spaces import flatdim
from stable_baselines3 import SAC
from stable_baselines3.common.distributions import SquashedDiagGaussianDistribution
from stable_baselines3.common.policies import BaseModel, BasePolicy
from stable_baselines3.common.vec_env import DummyVecEnv
from stable_baselines3.sac.policies import Actor, MultiInputPolicy
from torch import Tensor, nn

import cfenv
from cfenv.formulas.actions import decode_data
from cfenv.formulas.algebra import to_real
from cfenv.support.arrays import Env, Space, either
from cfenv.support.validation import Count, Positive, check_memory
from cfenv.tasks.layout import layout

from ..graph.inputs import read_links
from ..graph.network import embed, exchange
from ..layers import layers_of
from .learner import Checkpoint, GraphConfig
from .parameters import GraphPrecoder
from .sb3 import Sb3Learner


class SacConfig(GraphConfig):
    """A step is one reward from each of `num_envs` copies, and one gradient step."""

    num_envs: Count
    batch_size: Count
    entropy_weight: Positive
    noise: Positive
    random_steps: Count


class GraphActor(Actor):
    """A squashed Gaussian around the graph network's action, with one learned spread."""

    def __init__(
        self, spaces: tuple[Space, Space], architecture: dict[str, Any], noise: float
    ) -> None:
        BasePolicy.__init__(self, *spaces, squash_output=True)
        self.use_sde = False
        self.action_dist = SquashedDiagGaussianDistribution(flatdim(spaces[1]))  # type: ignore[assignment]
        self.graph = GraphPrecoder(**architecture)
        self.log_noise = nn.Parameter(torch.tensor(math.log(noise)))

    def get_action_dist_params(self, obs: object) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        return self.graph(obs).clamp(-0.999, 0.999).atanh(), self.log_noise, {}


class GraphCritic(BaseModel):
    """The actor's layers, shown the action's precoders in place of their own, summed over UEs."""

    def __init__(self, spaces: tuple[Space, Space], architecture: dict[str, Any]) -> None:
        super().__init__(*spaces)
        self.graph = GraphPrecoder(**architecture)
        self.readout = nn.Linear(architecture["node_width"], 1)

    def forward(self, obs: dict[str, Tensor], actions: Tensor) -> tuple[Tensor]:
        """The value of each action, (B, 1)."""
        graph, weights = read_links(either(obs)), self.graph.weights
        start = embed(weights, graph)
        chosen = to_real(
            decode_data(either(actions.reshape(start.shapes.shape)), either(actions.new_ones(1)))
        )

        def value(shapes: Tensor) -> Tensor:
            state = start
            for layer in layers_of(weights):
                state = exchange(layer, graph, state._replace(shapes=either(shapes)))[0]
            return self.readout(state.ues).sum(1)

        # The reward is relative to no precoding, so the critic is too.
        return (value(either(chosen)) - value(either(start.shapes)),)


class GraphSacPolicy(MultiInputPolicy):
    """SAC's policy with the two networks above."""

    def __init__(self, *args: Any, architecture: dict[str, Any], noise: float, **kw: Any) -> None:
        self._architecture, self._noise = architecture, noise
        super().__init__(*args, **kw)

    def make_actor(self, features_extractor: object = None) -> Actor:
        spaces = self.observation_space, self.action_space
        return GraphActor(spaces, self._architecture, self._noise)

    def make_critic(self, features_extractor: object = None) -> Any:
        return GraphCritic((self.observation_space, self.action_space), self._architecture)


class SacLearner(Sb3Learner):
    """SAC, paid the gain over no precoding on each drop."""

    config_type, model_kind = SacConfig, "graph"
    algorithm: SAC

    def __init__(self, task: cfenv.Task, config: SacConfig) -> None:
        super().__init__(task, config)
        if task.joint_pilots:
            raise ValueError("joint_pilots is true, but sac's critic reads no pilots: train ppo")
        capacity = config.rounds * config.steps_per_round * config.num_envs
        # Observations, next observations, and the checkpoint's copy.
        size = 3 * 4 * sum(entry.size for entry in layout(task).values())
        check_memory("sac's replay buffer", capacity * size, "use a smaller task or fewer steps")

        def make() -> Env:
            return cfenv.RelativeReward(cfenv.CellFreeUplinkEnv(task))

        self.rewards_per_step, self.architecture = config.num_envs, config.architecture(task)
        self.algorithm = SAC(
            GraphSacPolicy,
            DummyVecEnv([make] * config.num_envs),
            buffer_size=capacity,
            learning_starts=config.random_steps * config.num_envs,
            batch_size=config.batch_size,
            ent_coef=config.entropy_weight,
            policy_kwargs={"architecture": self.architecture, "noise": config.noise},
            device=self.device,
        )
        self.model = self.algorithm.actor.graph  # type: ignore[assignment]

    def train_round(self, index: int) -> int:
        # Each step also pays for the reward of no precoding.
        return 2 * super().train_round(index)

    def state_dict(self) -> Checkpoint:
        buffer: Any = self.algorithm.replay_buffer
        filled = {name: torch.tensor(a[: buffer.size()]) for name, a in _arrays(buffer).items()}
        return {**super().state_dict(), "buffer": filled}

    def load_state_dict(self, state: Checkpoint) -> None:
        super().load_state_dict(state)
        buffer: Any = self.algorithm.replay_buffer
        count = len(state["buffer"]["rewards"])
        for name, values in _arrays(buffer).items():
            values[:count] = state["buffer"][name].numpy()
        # An episode ends on the observation that it began with.
        for key, values in buffer.observations.items():
            buffer.next_observations[key][:count] = values[:count]
        buffer.full, buffer.pos = divmod(count, buffer.buffer_size)


def _arrays(buffer: Any) -> dict[str, Any]:
    others = {name: getattr(buffer, name) for name in ("actions", "rewards", "dones")}
    return {**buffer.observations, **others}
