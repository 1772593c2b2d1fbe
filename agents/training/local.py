"""`local-net`: trained centrally on the team's reward, and played by each UE alone."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

import cfenv
from cfenv import differentiable
from cfenv.envs.team import by_ue
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.simple.one_ue import OwnView, SimpleUe
from cfenv.support.arrays import Array, Observation
from cfenv.traffic import TrafficTask
from cfenv_baselines import local

from ..local import network
from ..local.critic import Critic
from ..local.policy import local_net
from ..scheduler.parameters import LinearMaps
from .credit import LocalConfig, TeamLearner
from .learner import Learner, precoders_only
from .soap import Soap


class LocalLearner(TeamLearner[OwnView]):
    """On one-step tasks it climbs the reward's gradient. On traffic it is an actor-critic."""

    config_type, model_kind = LocalConfig, "local"

    def __init__(self, task: cfenv.Task, config: LocalConfig) -> None:
        super().__init__(task, config)
        self._seen = task.replace(observation=SimpleUe.observation)
        self._form, self._rule = SimpleUe(self._seen), local.constants_for(task)
        self._envs = CellFreeVectorEnv(config.num_envs, self._seen, "Disabled", config.threads)
        self.architecture = config.model_dump(include={"width", "layers"})
        self.architecture |= {"terms": len(self._form.terms), "rule": self._rule.tolist()}
        self.model = LinearMaps(network.weight_shapes(**self.architecture))
        self._critic = Critic(config.critic_width)
        self._optimizer = Soap([*self.model.parameters(), *self._critic.parameters()])

    @classmethod
    def training_task(cls, task: cfenv.Task) -> cfenv.Task:
        if isinstance(task, TrafficTask):
            return precoders_only(task).with_standard_interface()
        task.receiver.require("gradient")
        return Learner.training_task(task)

    def policy(self, task: cfenv.Task) -> tuple[cfenv.Policy, cfenv.Task]:
        seen = task.with_standard_interface().replace(observation=SimpleUe.observation)
        weights = {name: tensor.numpy() for name, tensor in self.model.state_dict().items()}
        return local_net(weights, self.architecture["rule"], seen), seen

    def train_round(self, index: int) -> int:
        rng, count = np.random.default_rng(self.round_seed(index)), self.config.num_envs
        self._critic.rewards_used = 0
        for step in range(self.config.steps_per_round):
            self._optimizer.param_groups[0]["lr"] = self.learning_rate(index, step)
            observations = self._envs.reset(seed=rng.integers(2**62, size=count).tolist())[0]
            if self._form.has_frames:
                self._learn_from_episodes(observations, rng)
            else:
                self._descend(self._loss_of_one_step(self._view(observations)))
        played = self.config.steps_per_round * count * self.task.episode_length
        return played + self._critic.rewards_used

    def _view(self, observations: Observation) -> OwnView:
        return self._form.read(by_ue(observations, self._seen, batched=True))

    def _scores(self, view: OwnView) -> torch.Tensor:
        rule = torch.from_numpy(local.scores_of(self._rule, view.observation))
        weights = dict(self.model.named_parameters())
        return rule + network.corrections(weights, torch.from_numpy(view.observation))

    def _numbers(self, view: OwnView, tried: Array, is_silent: Array) -> Array:
        up, down = view.action_for(local.shapes_of(view, tried))
        return np.array([up, down, view.action_for(0 * view.directions)])

    def _loss_of_one_step(self, view: OwnView) -> torch.Tensor:
        tensors: Any = (torch.from_numpy(each.copy()) for each in view)
        shapes = local.shapes_of(OwnView(*tensors), self._scores(view))
        amplitudes = torch.from_numpy(np.sqrt(self._envs.episodes.networks.max_power))
        problems = self._envs.problems
        stages = problems[0].goal.smooth_stages()
        smooth = [replace(problem, goal=stages[min(1, len(stages) - 1)]) for problem in problems]
        values = differentiable.compiled_objective(smooth, shapes * amplitudes[..., None, None])
        return -(values.mean() + 1e-6).log()
