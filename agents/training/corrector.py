"""`model-net`: trained on a mixture of channels, so that one set of weights serves them all."""

from dataclasses import replace
from typing import Literal

import numpy as np
import torch

import cfenv
from cfenv import differentiable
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

from ..local import corrector, network
from ..local.critic import Critic
from ..scheduler.parameters import LinearMaps
from .credit import LocalConfig, TeamLearner
from .learner import precoders_only
from .local import LocalLearner
from .soap import Soap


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
        self.architecture = config.model_dump(include={"width", "layers"})
        self.architecture |= {
            "terms": example.observation.shape[1],
            "scores": example.scores.shape[1],
        }
        self.architecture["constants"] = self._constants.tolist()
        self.model = LinearMaps(corrector.weight_shapes(**self.architecture))
        self._critic = Critic(config.critic_width)
        self._optimizer = Soap(self.model.parameters())
        self._optimizer.add_param_group({"params": self._critic.parameters()})

    @classmethod
    def training_task(cls, task: cfenv.Task) -> cfenv.Task:
        if isinstance(task, TrafficTask) and isinstance(task.knowledge, Sounded):
            raise cfenv.UnsupportedTask(
                "this agent has no model of sounded traffic: train scheduler"
            )
        return LocalLearner.training_task(precoders_only(task))

    def validation_tasks(self, task: cfenv.Task) -> list[cfenv.Task]:
        return [in_family(task, name) for name in MIXTURE[:3]] if self._mixed else [task]

    def policy(self, task: cfenv.Task) -> tuple[cfenv.Policy, cfenv.Task]:
        seen = task.with_standard_interface()
        weights = {name: tensor.numpy() for name, tensor in self.model.state_dict().items()}
        return corrector.model_net(weights, self.architecture["constants"], seen), seen

    def train_round(self, index: int) -> int:
        rng, config = np.random.default_rng(self.round_seed(index)), self.config
        batches: list[tuple[Ladder, list[cfenv.Problem]]] = []
        self._critic.rewards_used = 0
        for step in range(config.steps_per_round):
            turn, (actor, critic) = (
                index * config.steps_per_round + step,
                self._optimizer.param_groups,
            )
            actor["lr"] = self.learning_rate(index, step) * (turn >= config.critic_steps)
            critic["lr"] = config.critic_factor * self.learning_rate(index, step)
            if isinstance(self.task, TrafficTask):
                self._learn_from_episodes(self._reset(turn, rng), rng)
                continue
            while len(batches) < -(-config.steps_per_round // config.reuse):
                batches.append((self._view(self._reset(len(batches), rng)), self._envs.problems))
            self._descend(self._loss(*batches[step % len(batches)]))
        played = config.steps_per_round * config.num_envs * self.task.episode_length
        return played + self._critic.rewards_used

    def _reset(self, turn: int, rng: np.random.Generator) -> Observation:
        self._envs = self._mixture[turn % len(self._mixture)]
        self._form = form_of(self._envs.task, self._constants, corrected=True)
        return self._envs.reset(seed=rng.integers(2**62, size=self._envs.num_envs).tolist())[0]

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
        weights = dict(self.model.named_parameters())
        moves = network.corrections(weights, torch.from_numpy(view.observation))
        return (torch.from_numpy(view.scores) + moves).unflatten(0, (-1, self.task.num_ues))

    def _numbers(self, view: Ladder, tried: Array, is_silent: Array) -> Array:
        scores = np.pad(tried.reshape(2, -1, 1), [(0, 0), (0, 0), (0, 1)])
        shapes = self._form.shapes(view, scores)
        self._form.note(view, scores[0] + is_silent.reshape(-1, 1) * [0, 1])
        return numbers_of(np.concatenate([shapes, 0 * shapes[:1]])).reshape(3, *is_silent.shape, -1)

    def _loss(self, view: Ladder, problems: list[cfenv.Problem]) -> torch.Tensor:
        shapes = chosen_shapes(view, self._scores(view).flatten(0, 1)).unflatten(
            0, (len(problems), -1)
        )
        amplitudes = torch.from_numpy(np.sqrt([each.network.max_power for each in problems]))
        stages = problems[0].goal.smooth_stages()
        smooth = [replace(problem, goal=stages[min(1, len(stages) - 1)]) for problem in problems]
        values = differentiable.compiled_objective(smooth, shapes * amplitudes[..., None, None])
        return -(values.mean() + 1e-6).log()
