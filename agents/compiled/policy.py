"""A graph network's weights file as a policy."""

from functools import cached_property
from pathlib import Path
from typing import Any

import cfenv
from cfenv.benchmark.records import TrainingBudget
from cfenv.envs.batching import Batching
from cfenv.envs.policies import WrongObservation
from cfenv.support.arrays import Array, Observation
from cfenv.support.validation import missing_extra
from cfenv.tasks.actions import encode, widened
from cfenv.tasks.layout import observed_problem
from cfenv.tasks.radio_entries import is_compact

from ..stored.cards import Card
from ..unfolded.updates import refine
from .general import CompiledGeneral
from .graph import CompiledGraph


class _Snapshot:
    """Tells quickly whether a torch model is still the one that it was."""

    def __init__(self, model: Any) -> None:
        self._modules, self._parameters = list(model.modules()), list(model.parameters())
        self._addresses = [each.data_ptr() for each in self._parameters]
        self._views = [each.detach().numpy() for each in self._parameters]
        self._values = b"".join(self._views)

    def matches(self, model: Any) -> bool:
        return (
            list(model.modules()) == self._modules
            and [each.data_ptr() for each in self._parameters] == self._addresses
            and b"".join(self._views) == self._values
        )


class CompiledPolicy(Batching):
    """Plays a file's network on the kernels, and then any updates of `unfolded`."""

    def __init__(self, path: Path, card: Card, task: cfenv.Task, training: TrainingBudget) -> None:
        if is_compact(task):
            raise WrongObservation("full")
        kind = CompiledGeneral if card.model.endswith("general") else CompiledGraph
        self.network: CompiledGeneral | CompiledGraph = kind(path, card, task)
        self._path, self._task = path, task
        self._as_loaded: _Snapshot | None = None
        # The benchmark reads these two: the budget, and the same policy from other seeds.
        self.training = training
        self.replicas: list[CompiledPolicy] = []

    @cached_property
    def model(self) -> Any:
        """The network in torch. If you change its weights, as by training, it plays instead."""
        try:
            from ..stored.storage import load
        except ModuleNotFoundError:
            raise AttributeError(str(missing_extra("a policy's model", "agents"))) from None
        model = load(self._path)[0]
        self._as_loaded = _Snapshot(model)
        return model

    def __call__(self, observation: Observation) -> Array:
        if "model" in vars(self) and not (self._as_loaded and self._as_loaded.matches(self.model)):
            from ..stored.inference import ModelPolicy

            return ModelPolicy(self.model, self._task)(observation)
        if self.network.coefficients is None:
            return widened(self._task, self.network.action(observation))
        problem = observed_problem(observation, self._task)
        start = self.network.precoders(observation, problem)
        precoders = refine(problem, start, self.network.coefficients)
        return encode(self._task, precoders, network=problem.network)
