"""`reinforce`: learning from rewards alone, by trying many actions on each drop."""

from typing import Annotated

import numpy as np
import torch
from pydantic import Field

import cfenv
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.support.arrays import Observation
from cfenv.support.validation import Count, Positive

from ..link_net.network import Inputs, weight_shapes
from ..link_net.policy import LinkForm, link_policy
from .learner import MapsLearner, TrainingConfig


class LinksConfig(TrainingConfig):
    """Adds the size of the network on links, and the drops in a step."""

    width: Count
    layers: Count
    num_envs: Count


class ReinforceConfig(LinksConfig):
    """Each drop gets `pairs` of opposite changes to the network's action, of spread `noise`."""

    pairs: Annotated[Count, Field(le=4096)]
    noise: Positive
    discrete_noise: Positive


class LinksLearner(MapsLearner):
    """What the trainers of the network on links share."""

    model_kind = "links"

    def __init__(self, task: cfenv.Task, config: LinksConfig) -> None:
        self.form = LinkForm(task)
        architecture = self.form.architecture() | config.model_dump(include={"width", "layers"})
        super().__init__(task, config, architecture, weight_shapes(**architecture))

    @classmethod
    def training_task(cls, task: cfenv.Task) -> cfenv.Task:
        if task.episode_length > 1 and not task.dynamics.is_still:
            raise cfenv.UnsupportedTask(
                f"dynamics is {task.dynamics.name!r}, but this agent learns one step at a time: "
                "train another agent"
            )
        return task.replace(episode_length=1)

    def policy(self, task: cfenv.Task) -> tuple[cfenv.Policy, cfenv.Task]:
        seen = task.replace(observation="compact")
        return link_policy(self.weights(), seen), seen

    def actions(self, form: LinkForm, observations: Observation) -> torch.Tensor:
        """The network's actions, (B, action size), for compact observations."""
        seen = form.inputs(cfenv.unflatten(observations, form.task))
        inputs = Inputs(*(each if each is None else torch.from_numpy(each) for each in seen))
        return form.actions(dict(self.model.named_parameters()), inputs)


class ReinforceLearner(LinksLearner):
    """REINFORCE (Williams, 1992), whose baseline is the mean of a drop's own rewards."""

    config_type = ReinforceConfig

    def __init__(self, task: cfenv.Task, config: ReinforceConfig) -> None:
        super().__init__(task, config)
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

    def train_round(self, index: int) -> int:
        rng, envs = np.random.default_rng(self.round_seed(index)), self._envs
        envs.reset(seed=self.round_seed(index))
        before, shape = envs.rewards_used, (envs.num_envs, self.config.pairs, self._spread.size)
        for step in range(self.config.steps_per_round):
            actions = self.actions(self.form, envs.reset()[0])
            noise = rng.standard_normal(shape, np.float32)
            noise = np.concatenate([noise, -noise], 1)
            rewards = envs.score(actions.numpy(force=True)[:, None] + self._spread * noise)
            gains = rewards - rewards.mean(1, keepdims=True)
            gains /= gains.std(1, keepdims=True) + 1e-12
            slopes = (gains.astype(np.float32)[:, None] @ noise)[:, 0] / (2 * shape[1] * shape[0])
            # Past the bounds nothing changes, so no reward would bring an action back.
            outside = (actions.abs() - 1).relu().square().sum() / shape[0]
            self.descend(outside - (actions * torch.from_numpy(slopes)).sum(), index, step)
        return envs.rewards_used - before
