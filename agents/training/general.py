"""The general precoder, trained by gradient ascent on the rewards of a wide mix of tasks."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import torch

import cfenv
from cfenv.channels.cities import RayTraced
from cfenv.envs.methods import checkpoint_path
from cfenv.support.validation import Count
from cfenv.tasks.playing import Episodes

from ..general import mixture
from ..general.policy import General
from ..stored import cards
from ..stored.coverage import general_misfit
from ..stored.models import read_weights
from .learner import GradientLearner, TrainingConfig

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


class GeneralLearner(GradientLearner):
    """SOAP on the logarithm of each batch's mean reward, so that all tasks count alike."""

    config_type, model_kind = GeneralConfig, "general"
    longest_gradient = 0.1

    def __init__(self, task: cfenv.Task, config: GeneralConfig) -> None:
        super().__init__(task, config)
        if reason := general_misfit(task, sets_pilots=config.mix == "task"):
            raise cfenv.UnsupportedTask(f"general {reason}: train another agent")
        if config.start:
            self._take_over(config.start)
        else:
            self.build(config.model_dump(include={"link_width", "ue_width", "layers"}))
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

    def build(self, architecture: dict[str, Any]) -> None:
        own = dict(architecture)
        if self.config.mix == "task" and self.task.chooses("bits"):
            own.setdefault("bits_width", self.config.bits_width)
        if self.config.mix == "task" and self.task.sets_pilots:
            own["sets_pilots"] = True
        super().build(own)

    def losses(self, turn: int, rng: np.random.Generator) -> Iterator[torch.Tensor]:
        task, problems, known = self._draw(rng)
        blocks = None if known[0].estimates is None else np.array([p.estimates for p in known])
        network = General(self.model.weights, task, **self.architecture)
        yield -self.log_reward(problems, **network.decision([p.network for p in known], blocks))

    def validation_tasks(self, task: cfenv.Task) -> list[cfenv.Task]:
        if self.config.mix == "task":
            return [task]
        return list(map(cfenv.load_task, mixture.VALIDATION_TASKS))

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
        if path is None or (card := cards.read_card(path)).model != "general":
            raise ValueError(
                f"start is {start!r}: give the folder of a run of general, or 'shipped'"
            )
        self.build(card.architecture)
        weights = {name: torch.tensor(each) for name, each in read_weights(path, card).items()}
        self.model.load_state_dict(weights, strict=False)
        self.inherit(path)
