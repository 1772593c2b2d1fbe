"""The general precoder, trained by gradient ascent on the rewards of a wide mix of tasks."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch

import cfenv
from cfenv import differentiable
from cfenv.channels.cities import RayTraced
from cfenv.envs.policies import checkpoint_path
from cfenv.support.validation import Count
from cfenv.tasks.playing import Episodes

from ..general import mixture
from ..general.model import GeneralPrecoder
from ..general.policy import GeneralPolicy, decision_for
from ..stored import cards, storage
from ..stored.coverage import general_misfit
from .learner import TorchLearner, TrainingConfig
from .soap import Soap

# Which of an objective's smooth stages is climbed, if it has several.
_STAGE = 1
Problems = list[cfenv.Problem]


class GeneralConfig(TrainingConfig):
    """A step takes new drops of one task, with about `links` links in all.

    `mix` says where drops come from: the "wide" mix, the "synthetic" part of it without the cities,
    or the run's own "task". `start` is a run's folder or weights, or "shipped", to fine-tune.
    On its own task it also learns the pilots or, with a head of `bits_width`, the bits.
    """

    links: Count
    samples: Count
    link_width: Count
    ue_width: Count
    layers: Count
    mix: Literal["wide", "synthetic", "task"] = "wide"
    start: str = ""
    bits_width: Count = 32


class GeneralLearner(TorchLearner):
    """SOAP on the logarithm of each batch's mean reward, so that all tasks count alike."""

    config_type, model_kind = GeneralConfig, "general"
    model: GeneralPrecoder

    def __init__(self, task: cfenv.Task, config: GeneralConfig) -> None:
        super().__init__(task, config)
        if reason := general_misfit(task, sets_pilots=config.mix == "task"):
            raise cfenv.UnsupportedTask(f"general {reason}: train another agent")
        sizes = config.model_dump(include={"link_width", "ue_width", "layers"})
        self._build(sizes)
        if config.start:
            self._take_over(config.start)
        self._optimizer = Soap(self.model.parameters())
        drops = max(2, config.links // (task.num_aps * task.num_ues))
        self._own_drops = Episodes(task.replace(samples=config.samples), drops)

    @classmethod
    def training_task(cls, task: cfenv.Task) -> cfenv.Task:
        smooth = ("precoders", "bits"), ("precoders", "pilot_matrices")
        if tuple(map(str, task.decisions)) not in smooth or (
            task.joint_pilots and task.choice_size
        ):
            return super().training_task(task)
        plain = super().training_task(task.replace(decisions=("precoders",)))
        return plain.replace(decisions=task.decisions)

    def _build(self, architecture: dict[str, Any]) -> None:
        self.architecture = dict(architecture)
        if self.config.mix == "task" and self.task.chooses("bits"):
            self.architecture.setdefault("bits_width", self.config.bits_width)
        if self.config.mix == "task" and self.task.sets_pilots:
            self.architecture["sets_pilots"] = True
        self.model = GeneralPrecoder(**self.architecture)

    def train_round(self, index: int) -> int:
        rng, rewards = np.random.default_rng(self.round_seed(index)), 0
        for step in range(self.config.steps_per_round):
            task, problems, known = self._draw(rng)
            blocks = None if known[0].estimates is None else np.array([p.estimates for p in known])
            decision = decision_for(self.model, [p.network for p in known], blocks, task)
            stages = problems[0].goal.smooth_stages()
            smooth = [
                replace(problem, goal=stages[min(_STAGE, len(stages) - 1)]) for problem in problems
            ]
            self._optimizer.zero_grad()
            (
                -(differentiable.compiled_objective(smooth, **decision).mean() + 1e-6).log()
            ).backward()
            # A rare drop far outside single precision must not spoil the weights.
            if torch.nn.utils.clip_grad_norm_(self.model.parameters(), 0.1).isfinite():
                self._optimizer.param_groups[0]["lr"] = self.learning_rate(index, step)
                self._optimizer.step()
            rewards += len(problems)
        return rewards

    def validation_tasks(self, task: cfenv.Task) -> list[cfenv.Task]:
        if self.config.mix == "task":
            return [task]
        return list(map(cfenv.load_task, mixture.VALIDATION_TASKS))

    def policy(self, task: cfenv.Task) -> tuple[cfenv.Policy, cfenv.Task]:
        return GeneralPolicy(self.model, task), task

    def _draw(self, rng: np.random.Generator) -> tuple[cfenv.Task, Problems, Problems]:
        """A task, its true problems, and the same as far as a policy knows them."""
        if self.config.mix != "task":
            task = mixture.draw_task(rng)
            while self.config.mix == "synthetic" and task.fading == RayTraced.name:
                task = mixture.draw_task(rng)
            problems = mixture.draw_problems(task, self.config.links, self.config.samples, rng)
            return task, problems, problems
        rows = np.arange(len(self._own_drops.steps))
        self._own_drops.reset(rows, rng.spawn(len(rows)))
        problems = [self._own_drops.problem(row) for row in rows.tolist()]
        if self.task.knowledge.is_exact:
            return self.task, problems, problems
        return self.task, problems, [self._own_drops.known_problem(row) for row in rows.tolist()]

    def _take_over(self, start: str) -> None:
        path = cards.GENERAL if start == "shipped" else checkpoint_path(start)
        model, card = storage.load(path) if path else (None, None)
        if not isinstance(model, GeneralPrecoder) or card is None or path is None:
            raise ValueError(
                f"start is {start!r}: give the folder of a run of general, or 'shipped'"
            )
        self._build(card.architecture)
        self.model.load_state_dict(model.state_dict(), strict=False)
        self.inherit(path)
