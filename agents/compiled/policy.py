"""A graph network's weights file as a policy."""

from functools import cached_property
from pathlib import Path
from typing import Any

import cfenv
from cfenv.arrays import Array, Observation
from cfenv.batching import Batching
from cfenv.benchmark.results import TrainingBudget
from cfenv.envs.actions import encode
from cfenv.envs.radio_entries import is_compact
from cfenv.policies import WrongObservation

from ..stored.cards import Card
from ..unfolded.updates import refine
from .general import CompiledGeneral
from .graph import CompiledGraph


class CompiledPolicy(Batching):
    """Plays a file's network on the kernels, and then any updates of `unfolded`."""

    def __init__(self, path: Path, card: Card, task: cfenv.Task, training: TrainingBudget) -> None:
        if is_compact(task):
            raise WrongObservation("full")
        kind = CompiledGeneral if card.model.endswith("general") else CompiledGraph
        self.network: CompiledGeneral | CompiledGraph = kind(path, card, task)
        self._path, self._task = path, task
        # The benchmark reads these two: the budget, and the same policy from other seeds.
        self.training = training
        self.replicas: list[CompiledPolicy] = []

    @cached_property
    def model(self) -> Any:
        """The network in torch. Once it is asked for it is played too, as it may be trained on."""
        from ..stored.storage import load

        return load(self._path)[0]

    def __call__(self, observation: Observation) -> Array:
        if "model" in vars(self):
            from ..stored.inference import ModelPolicy

            return ModelPolicy(self.model, self._task)(observation)
        if self.network.coefficients is None:
            return self.network.action(observation)
        problem = cfenv.problem_from_observation(observation, self._task)
        start = self.network.precoders(observation, problem)
        precoders = refine(problem, start, self.network.coefficients)
        return encode(self._task, precoders, network=problem.network)
