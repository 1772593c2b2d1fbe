"""A model in torch as a policy."""

from typing import Any

import numpy as np
import torch
from torch import nn

import cfenv
from cfenv.benchmark.records import TrainingBudget
from cfenv.envs.batching import split
from cfenv.envs.policies import WrongObservation
from cfenv.formulas.actions import decode
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.actions import encode, widened
from cfenv.tasks.layout import narrowed, observed_entries, observed_problem
from cfenv.tasks.observer import observation_of
from cfenv.tasks.radio_entries import is_compact

from ..general.model import GeneralPrecoder
from ..general.policy import GeneralPolicy
from ..sb3_models.mlp import Mlp
from ..unfolded.model import Unfolded
from ..unfolded.updates import refine


def as_tensors(observation: Observation) -> Any:
    """A batch of observations in torch, sharing its memory."""
    if isinstance(observation, dict):
        return {key: torch.from_numpy(values) for key, values in observation.items()}
    return torch.from_numpy(observation)


class ModelPolicy:
    """Plays a model in torch."""

    def __init__(
        self, model: nn.Module, task: cfenv.Task, training: TrainingBudget | None = None
    ) -> None:
        if is_compact(task) and not isinstance(model, Mlp):
            raise WrongObservation("full")
        self.model, self._task = model, task
        # Training uses one-step episodes, so the model knows nothing of a last step.
        self._seen = task.replace(
            observation=Mlp.observation, episode_length=1, decisions=("precoders",)
        )
        # The benchmark reads these two: the budget, and the same policy from other seeds.
        self.training = training
        self.replicas: list[ModelPolicy] = []

    @torch.inference_mode()
    def __call__(self, observation: Observation) -> Array:
        if isinstance(self.model, Mlp):
            return widened(
                self._task, self.model(torch.tensor(self._flat_compact(observation))).numpy()
            )
        if isinstance(self.model, GeneralPrecoder):
            return GeneralPolicy(self.model, self._task)(observation)
        if not isinstance(self.model, Unfolded):
            action = self.model(self._batch_of_one(observation))[0].numpy().clip(-1, 1)
            return widened(self._task, action)
        problem = observed_problem(observation, self._task)
        start = self.start(observation, problem)
        precoders = refine(problem, start, self.model.coefficients.numpy(force=True))
        return encode(self._task, precoders, network=problem.network)

    @torch.inference_mode()
    def batch(self, observations: Observation) -> Array:
        """The actions, (B, action size), for a vector environment's observations."""
        each = split(observations)
        if isinstance(self.model, Mlp):
            seen = torch.tensor(np.array([*map(self._flat_compact, each)]))
            return widened(self._task, self.model(seen).numpy())
        return np.array([*map(self, each)])

    @torch.inference_mode()
    def start(self, observation: Observation, problem: cfenv.Problem) -> Array:
        """The precoders, (K, N, N), that an unfolded model's updates start from."""
        first: Any = self.model.start
        if isinstance(first, GeneralPrecoder):
            return GeneralPolicy(first, self._task).precoders(problem.network, problem.estimates)
        action = first(self._batch_of_one(observation))[0].double().numpy()
        return decode(action, problem.network.max_power, self._task.ue_antennas)[0]

    def _batch_of_one(self, observation: Observation) -> Any:
        entries = observed_entries(observation, self._task).items()
        return as_tensors({key: np.asarray(v, np.float32).reshape(1, -1) for key, v in entries})

    def _flat_compact(self, observation: Observation) -> Observation:
        if is_compact(self._task):
            return narrowed(observation, self._task, self._seen)
        problem = observed_problem(observation, self._task)
        return observation_of(problem, self._seen)
