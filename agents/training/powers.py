"""`power-net`: gradient ascent on the downlink's reward."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import cfenv
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.support.arrays import either
from cfenv.support.validation import Count
from cfenv_baselines.downlink.policies import downlink_task

from ..power_net import by_round, read, rules_of, shares
from .learner import GradientLearner, TrainingConfig, new_drops, one_step


class PowerConfig(TrainingConfig):
    """A step takes about `links` links, in whole drops, of the task and of each of its `others`.

    Each of those is a task's `config`, with any changes to it.
    """

    width: Count
    network_rounds: Count
    links: Count
    samples: Count
    others: tuple[dict[str, Any], ...] = ()


class PowerLearner(GradientLearner):
    """Gradient ascent on the task and its `others` together."""

    config_type, model_kind = PowerConfig, "powers"

    def __init__(self, task: cfenv.Task, config: PowerConfig) -> None:
        super().__init__(task, config)
        self._others = [_loaded(**each) for each in config.others]
        quick: dict[str, Any] = {
            "samples": config.samples,
            "fast_samples": True,
            "observation": "compact",
        }
        self._envs = [
            CellFreeVectorEnv(-(-config.links // each.action_size), each, "Disabled", 1, **quick)
            for each in (task, *self._others)
        ]
        rules = [rules_of(each.task) for each in self._envs]  # What the weights may play.
        self.build({"width": config.width, "rounds": config.network_rounds, "rules": rules})

    @classmethod
    def training_task(cls, task: cfenv.Task) -> cfenv.Task:
        downlink_task(task.with_standard_interface())
        if not task.knowledge.is_exact:
            raise cfenv.UnsupportedTask(
                f"knowledge is {task.knowledge.name!r}, but power-net learns from the true "
                "network: train reinforce"
            )
        return one_step(task)

    def validation_tasks(self, task: cfenv.Task) -> list[cfenv.Task]:
        return [task, *self._others]

    def losses(self, turn: int, rng: np.random.Generator) -> Iterator[torch.Tensor]:
        yield torch.stack([self._loss(envs, rng) for envs in self._envs]).mean()

    def _loss(self, envs: CellFreeVectorEnv, rng: np.random.Generator) -> torch.Tensor:
        new_drops(envs, rng)
        task, problems = downlink_task(envs), envs.problems
        seen = self.tensors(read([each.network for each in problems], task))
        found = shares(by_round(self.model.weights), seen, task)
        reward = self.log_reward(problems, precoders=task.ap_power * either(found).double())
        # The gradients of a minimum are several times those of a sum, and would drown them.
        return -reward / (1 + 4 * task.objective.is_max_min)


def _loaded(config: str, **changes: object) -> cfenv.Task:
    return downlink_task(cfenv.load_task(config, **changes))
