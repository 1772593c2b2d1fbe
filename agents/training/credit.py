"""Multi-agent reinforcement learning on traffic, with credit for each agent."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Generic, TypeVar

import numpy as np
import torch

from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.simple.one_ue import own_action
from cfenv.support.arrays import Array, Observation
from cfenv.support.validation import Count, Positive, Share

from .critic import Critic, Slot
from .learner import Checkpoint, GradientLearner, TrainingConfig

View = TypeVar("View")
# The score for giving up, times this, is the log odds of silence while the agents explore.
_DECISIVENESS = 5.0


class LocalConfig(TrainingConfig):
    """A step is one episode on each of `num_envs` new drops.

    The last five settings are for traffic, where the agents learn after every `rollout_slots`.
    """

    num_envs: Count
    width: Count
    layers: Count
    rollout_slots: Count = 4
    noise: Positive = 0.15
    discount: Share = 0.9
    td_lambda: Share = 0.5
    critic_width: Count = 32


class TeamLearner(GradientLearner, Generic[View]):
    """An actor-critic for a network on each UE, whose last score gives its frame up.

    Each agent is credited with the difference that its own action makes. Each slot is also scored
    as if that agent alone had erred to the other side, or had stayed silent, and a critic that
    sees the whole network values the frames that would be left.
    """

    _critic: Critic
    _envs: CellFreeVectorEnv

    def state_dict(self) -> Checkpoint:
        return super().state_dict() | {"critic": self._critic.state_dict()}

    def load_state_dict(self, state: Checkpoint) -> None:
        super().load_state_dict(state)
        self._critic.load_state_dict(state["critic"])

    @abstractmethod
    def _view(self, observations: Observation) -> View:
        """What the UEs of all environments see."""

    @abstractmethod
    def _scores(self, view: View) -> torch.Tensor:
        """The network's scores, (environments, K, scores)."""

    @abstractmethod
    def _numbers(self, view: View, tried: Array, is_silent: Array) -> Array:
        """The actions, (3, environments, K, N²), for two sets of scores but the last, and silence.

        The first set is played, except where a UE `is_silent`.
        """

    def _episode_losses(
        self, observations: Observation, rng: np.random.Generator
    ) -> Iterator[torch.Tensor]:
        self._critic.survey(self._envs.episodes)
        losses, slots = [], list[Slot]()
        for slot in range(1, self.task.episode_length + 1):
            loss, actions = self._explore(self._view(observations), rng)
            slots.append(self._critic.after(np.arange(len(actions)), actions))
            observations = self._envs.step(actions)[0]
            self.rewards += 2 * len(actions)
            losses.append(loss)
            is_last = slot == self.task.episode_length
            if is_last or len(losses) == self.config.rollout_slots:
                error = self._critic.loss(slots, self.config.discount, self.config.td_lambda)
                yield torch.stack(losses).mean() + error
                losses, slots = [], slots[-1:]

    def _explore(self, view: View, rng: np.random.Generator) -> tuple[torch.Tensor, Array]:
        """A loss whose gradient is the policy gradient of this slot, and the actions to play."""
        scores = self._scores(view)
        means, silence = scores[..., :-1], torch.sigmoid(_DECISIVENESS * scores[..., -1])
        noise = rng.standard_normal(means.shape)
        tried = means.numpy(force=True) + self.config.noise * np.stack([noise, -noise])
        is_silent = rng.random(silence.shape) < silence.numpy(force=True)
        up, down, silent = self._numbers(view, tried, is_silent)
        played = np.where(is_silent[..., None], silent, up)

        # Each agent that has a frame takes each of its three actions, against the others' own.
        rows, ues = self._envs.episodes.memory.size.nonzero()
        if not len(rows):
            return 0 * scores.sum(), own_action(self._envs.task, played)
        variants = np.tile(played[rows], (3, 1, 1, 1))
        variants[:, np.arange(len(rows)), ues] = np.stack([up, down, silent])[:, rows, ues]
        slot = self._critic.after(
            np.tile(rows, 3), own_action(self._envs.task, np.vstack(list(variants)))
        )
        self.rewards += 3 * len(rows)
        if_up, if_down, if_silent = self._critic.worth(slot).reshape(3, -1)

        quiet, means = silence[rows, ues], means[rows, ues]
        slope = (if_up - if_down) / (2 * self.config.noise)
        moved = (means * self.tensors(noise[rows, ues])).sum(-1)
        gain = quiet * (if_silent - (if_up + if_down) / 2) + (1 - quiet.detach()) * slope * moved
        return -gain.sum() / len(played), own_action(self._envs.task, played)
