"""The graph network, trained by gradient ascent on the reward. There are no labels."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import cfenv
from cfenv import differentiable
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.support.validation import Count

from .learner import GradientLearner, GraphConfig, new_drops
from .parameters import GraphPrecoder


class GnnConfig(GraphConfig):
    """`samples` replaces a sampled receiver's own during training.

    Every fourth batch comes from the task changed by one of `variations`, in turn.
    """

    batch_size: Count
    samples: Count
    variations: tuple[dict[str, Any], ...] = ()


class GnnLearner(GradientLearner):
    """Adam on the mean reward of new drops."""

    config_type, model_kind = GnnConfig, "graph"

    def __init__(self, task: cfenv.Task, config: GnnConfig) -> None:
        super().__init__(task, config)
        self.architecture = config.architecture(task)
        self.model = GraphPrecoder(**self.architecture).to(self.device)
        self.optimizer = torch.optim.Adam(self.model.parameters(), betas=(0.9, 0.99), fused=True)
        self._envs = [
            CellFreeVectorEnv(
                config.batch_size,
                task,
                "Disabled",
                num_threads=config.threads,
                samples=config.samples,
                **changes,
            )
            for changes in ({}, *config.variations)
        ]

    def losses(self, turn: int, rng: np.random.Generator) -> Iterator[torch.Tensor]:
        main, *varied = self._envs
        envs = varied[turn // 4 % len(varied)] if varied and turn % 4 == 1 else main
        actions = self.model(self.tensors(new_drops(envs, rng)))
        self.rewards += len(actions)
        if self.task.joint_pilots and "pilot_gradient" not in self.task.receiver.supports:
            yield -differentiable.reward(envs.problems, actions).mean()
        else:
            decision = differentiable.decode(envs.problems, actions)
            yield -differentiable.compiled_objective(envs.problems, *decision).mean()
