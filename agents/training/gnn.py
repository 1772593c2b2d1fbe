"""The graph network, trained by gradient ascent on the reward. There are no labels."""

from typing import Any

import torch

import cfenv
from cfenv import differentiable
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.support.validation import Count

from ..graph.model import GraphPrecoder
from ..stored.inference import as_tensors
from .learner import GraphConfig, TorchLearner


class GnnConfig(GraphConfig):
    """`samples` replaces a sampled receiver's own during training.

    Every fourth batch comes from the task changed by one of `variations`, in turn.
    """

    batch_size: Count
    samples: Count
    variations: tuple[dict[str, Any], ...] = ()


class GnnLearner(TorchLearner):
    """Adam on the mean reward of new drops."""

    config_type, model_kind = GnnConfig, "graph"

    def __init__(self, task: cfenv.Task, config: GnnConfig) -> None:
        super().__init__(task, config)
        self.architecture = config.architecture(task)
        self.model = GraphPrecoder(**self.architecture)
        self._optimizer = torch.optim.Adam(self.model.parameters(), betas=(0.9, 0.99), fused=True)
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

    def train_round(self, index: int) -> int:
        main, *varied = self._envs
        for place, envs in enumerate(self._envs):
            envs.reset(seed=self.round_seed(index) + place * envs.num_envs)
        for step in range(self.config.steps_per_round):
            envs = varied[step // 4 % len(varied)] if varied and step % 4 == 1 else main
            observations, _ = envs.reset()
            rewards = self._rewards(envs.problems, self.model(as_tensors(observations)))
            self._optimizer.zero_grad()
            (-rewards.mean()).backward()
            torch.nn.utils.clip_grad_norm_(self.model.parameters(), 1.0)
            self._optimizer.param_groups[0]["lr"] = self.learning_rate(index, step)
            self._optimizer.step()
        return self.config.steps_per_round * self.config.batch_size

    def _rewards(self, problems: list[cfenv.Problem], actions: torch.Tensor) -> torch.Tensor:
        if self.task.joint_pilots and "pilot_gradient" not in self.task.receiver.supports:
            return differentiable.reward(problems, actions)
        return differentiable.compiled_objective(
            problems, *differentiable.decode(problems, actions)
        )
