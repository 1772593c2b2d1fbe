"""`model-net`: trained on a mixture of channels, so that one set of weights serves them all."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import torch

import cfenv
from cfenv.envs.batching import split
from cfenv.envs.team import by_ue
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.support.arrays import Array, Observation
from cfenv.support.validation import Count, Positive
from cfenv.tasks.knowledge import Sounded
from cfenv.traffic import TrafficTask
from cfenv_baselines import bayesian
from cfenv_baselines.families import MIXTURE, in_family
from cfenv_baselines.local_model.constants import FOR_ALL
from cfenv_baselines.local_model.ladders import Ladder, chosen_shapes, numbers_of
from cfenv_baselines.local_model.model import Rungs
from cfenv_baselines.local_model.policies import form_of, kind_of

from ..corrector import corrections
from .credit import LocalConfig, TeamLearner
from .critic import Critic
from .learner import new_drops, precoders_only


class CorrectorConfig(LocalConfig):
    """`mix` says where drops come from: the "families" of channels, or the run's own "task".

    On one step, each batch of drops serves `reuse` steps, as the model's answers cost the most.
    On traffic, the model is already good, and a young critic would only spoil it. So the critic
    learns alone for `critic_steps`, and then `critic_factor` times as fast.
    """

    mix: Literal["families", "task"] = "families"
    reuse: Count = 1
    critic_steps: int = 0
    critic_factor: Positive = 1.0


class CorrectorLearner(TeamLearner[Ladder]):
    """On one-step tasks it climbs the reward's gradient. On traffic it is an actor-critic."""

    config_type, model_kind = CorrectorConfig, "corrector"

    def __init__(self, task: cfenv.Task, config: CorrectorConfig) -> None:
        super().__init__(task, config)
        self._is_central = isinstance(task.knowledge, Sounded)
        self._constants = np.array(() if self._is_central else FOR_ALL[kind_of(task)])
        self._mixed = config.mix == "families" and task.networks is None
        tasks = [in_family(task, name) for name in MIXTURE] if self._mixed else [task]
        made = {t: CellFreeVectorEnv(config.num_envs, t, "Disabled", config.threads) for t in tasks}
        self._mixture = [made[each] for each in tasks]
        self._envs = CellFreeVectorEnv(1, task, "Disabled")
        self._form = form_of(task, self._constants, corrected=True)
        example = self._view(self._envs.reset(seed=0)[0])
        sizes = {"terms": example.observation.shape[1], "scores": example.scores.shape[1]}
        own = config.model_dump(include={"width", "layers"})
        self.build(own | sizes | {"constants": self._constants.tolist()})
        self._batches: list[tuple[Ladder, list[cfenv.Problem]]] = []
        self._critic = Critic(config.critic_width, self.device)
        self.optimizer.add_param_group({"params": self._critic.parameters()})

    @classmethod
    def training_task(cls, task: cfenv.Task) -> cfenv.Task:
        if isinstance(task, TrafficTask) and isinstance(task.knowledge, Sounded):
            raise cfenv.UnsupportedTask(
                "this agent has no model of sounded traffic: train scheduler"
            )
        if isinstance(task, TrafficTask):
            return precoders_only(task).with_standard_interface()
        task.receiver.require("gradient")
        return super().training_task(task)

    def validation_tasks(self, task: cfenv.Task) -> list[cfenv.Task]:
        return [in_family(task, name) for name in MIXTURE[:3]] if self._mixed else [task]

    def set_rate(self, rate: float, turn: int) -> None:
        actor, critic = self.optimizer.param_groups
        actor["lr"] = rate * (turn >= self.config.critic_steps)
        critic["lr"] = rate * self.config.critic_factor

    def losses(self, turn: int, rng: np.random.Generator) -> Iterator[torch.Tensor]:
        if isinstance(self.task, TrafficTask):
            yield from self._episode_losses(self._reset(turn, rng), rng)
            return
        if not (step := turn % self.config.steps_per_round):
            places = range(-(-self.config.steps_per_round // self.config.reuse))
            self._batches = [(self._view(self._reset(i, rng)), self._envs.problems) for i in places]
        yield self._loss(*self._batches[step % len(self._batches)])

    def _reset(self, turn: int, rng: np.random.Generator) -> Observation:
        self._envs = self._mixture[turn % len(self._mixture)]
        self._form = form_of(self._envs.task, self._constants, corrected=True)
        return new_drops(self._envs, rng)

    def _view(self, observations: Observation) -> Ladder:
        task = self._envs.task
        if not self._is_central:
            own = by_ue(observations, task, batched=True)
            return self._form.read({k: v.reshape(-1, v.shape[-1]) for k, v in own.items()})
        seen, scores, rungs, _ = zip(
            *(bayesian.ladder_of(one, task) for one in split(observations)), strict=True
        )
        joined = Rungs(*map(np.concatenate, zip(*rungs, strict=True)))
        return Ladder(np.concatenate(seen), np.concatenate(scores), joined)

    def _scores(self, view: Ladder) -> torch.Tensor:
        weights = self.model.weights
        moves = corrections(weights, self.tensors(view.observation))
        return (self.tensors(view.scores) + moves).unflatten(0, (-1, self.task.num_ues))

    def _numbers(self, view: Ladder, tried: Array, is_silent: Array) -> Array:
        scores = np.pad(tried.reshape(2, -1, 1), [(0, 0), (0, 0), (0, 1)])
        shapes = self._form.shapes(view, scores)
        self._form.note(view, scores[0] + is_silent.reshape(-1, 1) * [0, 1])
        return numbers_of(np.concatenate([shapes, 0 * shapes[:1]])).reshape(3, *is_silent.shape, -1)

    def _loss(self, view: Ladder, problems: list[cfenv.Problem]) -> torch.Tensor:
        shapes = chosen_shapes(view, self._scores(view).flatten(0, 1)).unflatten(
            0, (len(problems), -1)
        )
        amplitudes = self.tensors(np.sqrt([each.network.max_power for each in problems]))
        return -self.log_reward(problems, precoders=shapes * amplitudes[..., None, None])
