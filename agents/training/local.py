"""`local-net`: trained centrally on the team's reward, and played by each UE alone."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import cfenv
from cfenv.envs.team import by_ue
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.simple.one_ue import OwnView, SimpleUe
from cfenv.support.arrays import Array, Observation, either
from cfenv.traffic import TrafficTask
from cfenv_baselines import local

from ..corrector import corrections
from .credit import LocalConfig, TeamLearner
from .critic import Critic
from .learner import Learner, new_drops, precoders_only
from .soap import Soap


class LocalLearner(TeamLearner[OwnView]):
    """On one-step tasks it climbs the reward's gradient. On traffic it is an actor-critic."""

    config_type, model_kind = LocalConfig, "local"

    def __init__(self, task: cfenv.Task, config: LocalConfig) -> None:
        super().__init__(task, config)
        self._seen = task.replace(observation=SimpleUe.observation)
        self._form, self._rule = SimpleUe(self._seen), local.constants_for(task)
        self._envs = CellFreeVectorEnv(config.num_envs, self._seen, "Disabled", config.threads)
        sizes = config.model_dump(include={"width", "layers"})
        self.build(sizes | {"terms": len(self._form.terms), "rule": self._rule.tolist()})
        self._critic = Critic(config.critic_width)
        self.optimizer = Soap([*self.model.parameters(), *self._critic.parameters()])

    @classmethod
    def training_task(cls, task: cfenv.Task) -> cfenv.Task:
        if isinstance(task, TrafficTask):
            return precoders_only(task).with_standard_interface()
        task.receiver.require("gradient")
        return Learner.training_task(task)

    def losses(self, turn: int, rng: np.random.Generator) -> Iterator[torch.Tensor]:
        observations = new_drops(self._envs, rng)
        if self._form.has_frames:
            yield from self._episode_losses(observations, rng)
        else:
            yield self._loss_of_one_step(self._view(observations))

    def _view(self, observations: Observation) -> OwnView:
        return self._form.read(by_ue(observations, self._seen, batched=True))

    def _scores(self, view: OwnView) -> torch.Tensor:
        rule = torch.from_numpy(local.scores_of(self._rule, view.observation))
        weights = self.model.weights
        return either(rule + corrections(weights, either(torch.from_numpy(view.observation))))

    def _numbers(self, view: OwnView, tried: Array, is_silent: Array) -> Array:
        up, down = view.action_for(local.shapes_of(view, tried))
        return np.array([up, down, view.action_for(0 * view.directions)])

    def _loss_of_one_step(self, view: OwnView) -> torch.Tensor:
        tensors: Any = (torch.from_numpy(each.copy()) for each in view)
        shapes = local.shapes_of(OwnView(*tensors), self._scores(view))
        amplitudes = torch.from_numpy(np.sqrt(self._envs.episodes.networks.max_power))
        return -self.log_reward(self._envs.problems, precoders=shapes * amplitudes[..., None, None])
