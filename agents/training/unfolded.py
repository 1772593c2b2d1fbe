"""The unfolded policy's nine coefficients, trained by an evolution strategy."""

from pathlib import Path

import numpy as np
import torch

import cfenv
from cfenv.envs.policies import checkpoint_path
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.support.validation import Count, Positive

from ..general.model import GeneralPrecoder
from ..graph.model import GraphPrecoder
from ..policies import load_weights, shipped_files
from ..stored import cards
from ..stored.inference import ModelPolicy
from ..unfolded.model import Unfolded
from ..unfolded.updates import refine
from .learner import TorchLearner, TrainingConfig


class UnfoldedConfig(TrainingConfig):
    """`start` is the folder or weights of a `gnn` or `general` run; by default shipped ones."""

    batch_size: Count
    perturbation: Positive
    start: str = ""


class UnfoldedLearner(TorchLearner):
    """Antithetic differences through the compiled updates: cheaper here than autograd."""

    config_type = UnfoldedConfig
    model_kind: cards.ModelKind = "unfolded"
    model: Unfolded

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
        policy = path and load_weights(path, cfenv.CellFreeUplinkEnv(task))
        start = getattr(policy, "model", None)
        if path is None or not isinstance(start, GraphPrecoder | GeneralPrecoder):
            raise ValueError(
                f"start is {config.start!r}: give the folder of a run of gnn or general"
            )
        if isinstance(start, GeneralPrecoder):
            self.model_kind = "unfolded-general"
        card = cards.read_card(path)
        self.inherit(path)
        self.architecture, self.model = card.architecture, Unfolded(start)
        self._optimizer = torch.optim.Adam([self.model.coefficients], maximize=True)
        self._envs = CellFreeVectorEnv(
            config.batch_size, task, "Disabled", num_threads=config.threads
        )

    def train_round(self, index: int) -> int:
        rng = np.random.default_rng(self.round_seed(index))
        coefficients, policy = self.model.coefficients, ModelPolicy(self.model, self.task)
        for step in range(self.config.steps_per_round):
            observations, _ = self._envs.reset(seed=None if step else self.round_seed(index))
            centre, slope = coefficients.numpy(force=True), np.zeros(coefficients.shape)
            for row, scorer in enumerate(self._envs.problems):
                # The updates see their own samples, as in use, and are scored on others.
                observation = {key: observations[key][row] for key in observations}
                seen = cfenv.problem_from_observation(observation, self.task)
                start = policy.start(observation, seen)
                shift = self.config.perturbation * rng.standard_normal(centre.shape)
                up, down = (
                    scorer.objective(refine(seen, start, centre + s)) for s in (shift, -shift)
                )
                slope += (up - down) * shift
            coefficients.grad = coefficients.new_tensor(slope)
            self._optimizer.param_groups[0]["lr"] = self.learning_rate(index, step)
            self._optimizer.step()
            coefficients.data[:, 1].clamp_(0, 1)
        return 2 * self.config.steps_per_round * self.config.batch_size


def _shipped_start(task: cfenv.Task) -> Path:
    try:
        return shipped_files("gnn", task)[0]
    except cfenv.UnsupportedTask:
        return cards.GENERAL
