"""`reinforce`: learning from rewards alone, by trying many actions on each drop."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
import torch
from pydantic import Field

import cfenv
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.support.arrays import either
from cfenv.support.validation import Count, Positive

from ..link_net.network import Inputs
from ..link_net.policy import LinkForm
from .learner import GradientLearner, TrainingConfig, new_drops, one_step


class ReinforceConfig(TrainingConfig):
    """Each of `num_envs` drops gets `pairs` of opposite changes to its action, of size `noise`."""

    width: Count
    layers: Count
    num_envs: Count
    pairs: Annotated[Count, Field(le=4096)]
    noise: Positive
    discrete_noise: Positive


class ReinforceLearner(GradientLearner):
    """REINFORCE (Williams, 1992), whose baseline is the mean of a drop's own rewards."""

    config_type, model_kind = ReinforceConfig, "links"

    def __init__(self, task: cfenv.Task, config: ReinforceConfig) -> None:
        super().__init__(task, config)
        self.form = LinkForm(task)
        self.build(self.form.architecture() | config.model_dump(include={"width", "layers"}))
        self._envs = CellFreeVectorEnv(
            config.num_envs,
            self.form.task,
            "Disabled",
            num_threads=config.threads,
            fast_samples=True,
        )
        spreads: dict[str, list[float]] = {}
        for choice in self.form.choices:
            spread = config.noise if choice.is_smooth else config.discrete_noise
            spreads.setdefault(choice.owner, []).extend(
                [spread] * np.prod(choice.shape(task), dtype=int)
            )
        axes = {"ue": [task.num_ues], "ap": [task.num_aps], "link": [task.num_aps, task.num_ues]}
        tiled = {kind: np.tile(each, (1, *axes[kind], 1)) for kind, each in spreads.items()}
        self._spread = self.form.joined(tiled).astype(np.float32)

    @classmethod
    def training_task(cls, task: cfenv.Task) -> cfenv.Task:
        return one_step(task)

    @property
    def interface(self) -> dict[str, str]:
        return self.task.model_dump(include={"action"}) | super().interface

    def losses(self, turn: int, rng: np.random.Generator) -> Iterator[torch.Tensor]:
        seen = self.form.inputs(cfenv.unflatten(new_drops(self._envs, rng), self.form.task))
        inputs = Inputs(*either(each if each is None else torch.from_numpy(each) for each in seen))
        actions = either(self.form.actions(self.model.weights, inputs))
        noise = rng.standard_normal((len(actions), self.config.pairs, actions.shape[1]), np.float32)
        noise = np.concatenate([noise, -noise], 1)
        rewards = self._envs.score(actions.numpy(force=True)[:, None] + self._spread * noise)
        self.rewards += rewards.size
        gains = rewards - rewards.mean(1, keepdims=True)
        gains /= gains.std(1, keepdims=True) + 1e-12
        slopes = (gains.astype(np.float32)[:, None] @ noise)[:, 0] / rewards.size
        # Past the bounds nothing changes, so no reward would bring an action back.
        outside = (actions.abs() - 1).relu().square().sum() / len(actions)
        yield outside - (actions * torch.from_numpy(slopes)).sum()
