"""`pilot-net`: the costs of pairs are fitted to what moves and swaps do to the objective."""

import itertools
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field

import cfenv
from cfenv.receivers.calls import counting_calls
from cfenv.receivers.problem import values_under
from cfenv.support.arrays import either
from cfenv.support.validation import Count
from cfenv_baselines.assignment.policies import require_choice, solver_of
from cfenv_baselines.assignment.rules import colour
from cfenv_baselines.assignment.search import neighbours

from ..pilot_net import pair_costs, read
from .learner import GradientLearner, TrainingConfig

# Changes are compared on a scale that turns logarithmic here, in nats of one UE's share.
_SMALL_CHANGE = 0.05


class PilotConfig(TrainingConfig):
    """A step takes a drop of the task and one of each of its `variations`, with `trials` each."""

    width: Count
    overlaps: Annotated[Count, Field(multiple_of=2)]
    trials: Count
    variations: tuple[dict[str, Any], ...] = ()


class PilotLearner(GradientLearner):
    """Fits the costs near the network's own colourings, where the differences matter."""

    config_type, model_kind = PilotConfig, "pilots"

    def __init__(self, task: cfenv.Task, config: PilotConfig) -> None:
        super().__init__(task, config)
        self.build(config.model_dump(include={"width", "overlaps"}))
        self._envs = [cfenv.CellFreeUplinkEnv(task, **each) for each in ({}, *config.variations)]

    @classmethod
    def training_task(cls, task: cfenv.Task) -> cfenv.Task:
        require_choice(task, "pilots")
        return task.replace(episode_length=1)

    def losses(self, turn: int, rng: np.random.Generator) -> Iterator[torch.Tensor]:
        yield torch.stack([self._loss(env, rng) for env in self._envs]).mean()

    def _loss(self, env: cfenv.CellFreeUplinkEnv, rng: np.random.Generator) -> torch.Tensor:
        task, observation = env.task, env.reset(seed=int(rng.integers(2**62)))[0]
        seen = self.tensors(read(cfenv.unflatten(observation, task), task))
        costs = pair_costs(self.model.weights, *seen)
        own = colour(either(costs).numpy(force=True), task.pilot_count)
        problem = env.problem.with_choices(pilots=own)
        with counting_calls() as calls:
            precoders = solver_of(task)(problem)
            near = (
                neighbours(own, task.pilot_count, k, True)[1:] for k in rng.permutation(len(own))
            )
            others = itertools.islice(itertools.chain.from_iterable(near), self.config.trials)
            tried = np.array([own, *others])
            values = values_under(problem, precoders, tried)
        self.rewards += calls.count
        losses = task.num_ues * (values[0] - values) / max(abs(values[0]), 1e-12)
        shared = self.tensors(tried[:, :, None] == tried[:, None]).float()
        predicted = (shared - shared[0]).flatten(1) @ costs.flatten()
        ours, true = torch.asinh(
            torch.stack([either(predicted), self.tensors(losses).float()]) / _SMALL_CHANGE
        )
        return torch.nn.functional.smooth_l1_loss(ours, true, beta=0.3)
