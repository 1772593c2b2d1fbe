"""The unfolded policy's nine coefficients, trained by an evolution strategy."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import numpy as np
import torch

import cfenv
from cfenv.envs.batching import split
from cfenv.envs.methods import checkpoint_path
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.support.validation import Count, Positive

from ..policies import shipped_files
from ..stored import cards
from ..stored.coverage import misfit
from ..stored.models import read_weights
from ..unfolded import UNTRAINED, UPDATES, Unfolded, refine
from .learner import GradientLearner, TrainingConfig, new_drops


class UnfoldedConfig(TrainingConfig):
    """`start` is the folder or weights of a `gnn` or `general` run; by default shipped ones."""

    batch_size: Count
    perturbation: Positive
    start: str = ""


class UnfoldedLearner(GradientLearner):
    """Antithetic differences through the compiled updates: cheaper here than autograd."""

    config_type = UnfoldedConfig
    model_kind: cards.ModelKind = "unfolded"
    longest_gradient = math.inf

    def __init__(self, task: cfenv.Task, config: UnfoldedConfig) -> None:
        super().__init__(task, config)
        task.receiver.require("updates")
        if task.joint_pilots:
            raise ValueError("joint_pilots is true, but WMMSE updates leave the pilots: train gnn")
        if len(task.objective.smooth_stages()) > 1:
            raise ValueError(
                f"objective is {task.objective.name!r}, whose weights take more than three "
                "updates to settle: train general"
            )
        path = checkpoint_path(config.start) if config.start else _shipped_start(task)
        if path is None or (card := cards.read_card(path)).model not in ("graph", "general"):
            raise ValueError(
                f"start is {config.start!r}: give the folder of a run of gnn or general"
            )
        if reason := misfit(card, task):
            raise cfenv.UnsupportedTask(f"{path.name} {reason}")
        self.model_kind = "unfolded-general" if card.model == "general" else "unfolded"
        self.inherit(path)
        self.build(card.architecture)
        start = read_weights(path, card)
        self.model.load_state_dict({f"start.{name}": torch.tensor(start[name]) for name in start})
        self._coefficients = torch.nn.Parameter(
            torch.tensor([UNTRAINED] * UPDATES, device=self.device)
        )
        self.model.register_parameter("coefficients", self._coefficients)
        self.optimizer = torch.optim.Adam([self._coefficients], maximize=True)
        self._policy = cast(Unfolded, self.policy(task)[0])
        self._envs = CellFreeVectorEnv(
            config.batch_size, task, "Disabled", num_threads=config.threads
        )

    def losses(self, turn: int, rng: np.random.Generator) -> Iterator[torch.Tensor]:
        observations, centre = (
            split(new_drops(self._envs, rng)),
            self._coefficients.numpy(force=True),
        )
        slope = np.zeros(centre.shape)
        for observation, scorer in zip(observations, self._envs.problems, strict=True):
            # The updates see their own samples, as in use, and are scored on others.
            seen = cfenv.problem_from_observation(observation, self.task)
            start = self._policy.start(observation, seen)
            shift = self.config.perturbation * rng.standard_normal(centre.shape)
            up, down = (scorer.objective(refine(seen, start, centre + s)) for s in (shift, -shift))
            slope += (up - down) * shift
        self.rewards += 2 * len(observations)
        yield (self._coefficients * self.tensors(slope)).sum()
        self._coefficients.data[:, 1].clamp_(0, 1)


def _shipped_start(task: cfenv.Task) -> Path:
    try:
        return shipped_files("gnn", task)[0]
    except cfenv.UnsupportedTask:
        return cards.GENERAL
