"""`power-net`: gradient ascent on the downlink's reward."""

from dataclasses import replace
from typing import Any

import torch

import cfenv
from cfenv import differentiable
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.support.validation import Count
from cfenv_baselines.downlink.policies import downlink_task

from ..power_net.network import Seen, by_round, read, shares, weight_shapes
from ..power_net.policy import power_net, rules_of
from .learner import MapsLearner, TrainingConfig
from .reinforce import LinksLearner


class PowerConfig(TrainingConfig):
    """A step takes about `links` links, in whole drops, of the task and of each of its `others`.

    Each of those is a task's `config`, with any changes to it.
    """

    width: Count
    network_rounds: Count
    links: Count
    samples: Count
    others: tuple[dict[str, Any], ...] = ()


class PowerLearner(MapsLearner):
    """It climbs the logarithm of the mean reward, so that all tasks count alike."""

    config_type, model_kind = PowerConfig, "powers"

    def __init__(self, task: cfenv.Task, config: PowerConfig) -> None:
        architecture = {"width": config.width, "rounds": config.network_rounds}
        super().__init__(task, config, architecture, weight_shapes(**architecture))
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
        # What the weights may play.
        self.architecture = architecture | {"rules": [rules_of(each.task) for each in self._envs]}

    @classmethod
    def training_task(cls, task: cfenv.Task) -> cfenv.Task:
        downlink_task(task.with_standard_interface())
        if not task.knowledge.is_exact:
            raise cfenv.UnsupportedTask(
                f"knowledge is {task.knowledge.name!r}, but power-net learns from the true "
                "network: train reinforce"
            )
        return LinksLearner.training_task(task)

    def validation_tasks(self, task: cfenv.Task) -> list[cfenv.Task]:
        return [task, *self._others]

    def policy(self, task: cfenv.Task) -> tuple[cfenv.Policy, cfenv.Task]:
        seen = task.with_standard_interface()
        return power_net(self.weights(), seen), seen

    def train_round(self, index: int) -> int:
        for number, envs in enumerate(self._envs):
            envs.reset(seed=self.round_seed(index) + 2**32 * number)
        for step in range(self.config.steps_per_round):
            self.descend(torch.stack(list(map(self._loss, self._envs))).mean(), index, step)
        return self.config.steps_per_round * sum(envs.num_envs for envs in self._envs)

    def _loss(self, envs: CellFreeVectorEnv) -> torch.Tensor:
        envs.reset()
        task, problems = downlink_task(envs, False), envs.problems
        seen = Seen(*map(torch.from_numpy, read([each.network for each in problems], task)))
        found = shares(by_round(dict(self.model.named_parameters())), seen, task)
        stage = task.objective.smooth_stages()[:2][-1]
        aimed = [replace(each, goal=stage) for each in problems]
        rewards = differentiable.compiled_objective(aimed, task.ap_power * found.double())
        # The gradients of a minimum are several times those of a sum, and would drown them.
        return -(rewards.mean() + 1e-9).log() / (1 + 4 * task.objective.is_max_min)


def _loaded(config: str, **changes: Any) -> cfenv.Task:
    return downlink_task(cfenv.load_task(config, **changes))
