"""What the training loop needs of an algorithm."""

from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field
from torch import Tensor, nn, optim

import cfenv
from cfenv.benchmark.exposure import network_marks
from cfenv.envs.policies import require_action
from cfenv.support.arrays import Array
from cfenv.support.files import file_digest
from cfenv.support.validation import Count, Positive, Settings

from ..scheduler.parameters import LinearMaps
from ..stored.cards import ModelKind, read_card
from ..stored.inference import ModelPolicy
from .soap import Soap


class TrainingConfig(Settings):
    """The settings that every algorithm has. A round ends in validation and a checkpoint."""

    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    rounds: Count
    steps_per_round: Count
    learning_rate: Positive
    validation_drops: Count = 200
    validation_samples: Count = 1024
    threads: Count = 1


class GraphConfig(TrainingConfig):
    """Adds the size of the graph network."""

    width: Count
    node_width: Count
    layers: Count

    def architecture(self, task: cfenv.Task) -> dict[str, Any]:
        """The arguments of `GraphPrecoder`."""
        return {
            **self.model_dump(include={"width", "node_width", "layers"}),
            "centralized": task.receiver.sees_a_block,
            "joint_pilots": task.joint_pilots,
        }


class Learner(ABC):
    """An algorithm at work on one task."""

    config_type: ClassVar[type[TrainingConfig]]
    model_kind: ModelKind

    model: nn.Module
    architecture: dict[str, Any]
    # What training took before this run began, if it starts from trained weights.
    inherited_seconds = 0.0
    inherited_rewards = 0
    inherited_marks: tuple[str, ...] = ()
    _start_digest = ""

    def __init__(self, task: cfenv.Task, config: Any) -> None:
        self.task, self.config = task, config

    @classmethod
    def training_task(cls, task: cfenv.Task) -> cfenv.Task:
        """What the algorithm plays to learn `task`: one step on each drop, as all are alike."""
        if not task.dynamics.is_still:
            raise cfenv.UnsupportedTask(
                f"dynamics is {task.dynamics.name!r}, but this agent learns one step at a time: "
                "train another agent"
            )
        return precoders_only(task).replace(episode_length=1)

    def input_digest(self) -> str:
        """A hash of the user's networks, of how they are split, and of any first weights."""
        folders = filter(None, [self.task.own_networks(), self.task.own_networks("validation")])
        return " ".join([self._start_digest, *(f"{f.digest()}:{len(f)}" for f in folders)])

    def inherit(self, path: Path) -> None:
        """Count the training of the weights that this run starts from as its own."""
        card, self._start_digest = read_card(path), file_digest(path).hex()
        self.inherited_seconds = card.training.seconds or 0.0
        self.inherited_rewards = card.training.rewards or 0
        self.inherited_marks = card.network_marks

    @cached_property
    def network_marks(self) -> tuple[str, ...]:
        """The marks of the user's networks that the model has been trained on."""
        folder = self.task.own_networks()
        own = () if folder is None else network_marks(folder)
        return tuple(sorted({*own, *self.inherited_marks}))

    def validation_tasks(self, task: cfenv.Task) -> list[cfenv.Task]:
        """The tasks whose mean validation score chooses the checkpoint."""
        return [task]

    def policy(self, task: cfenv.Task) -> tuple[cfenv.Policy, cfenv.Task]:
        """The model as a policy, and `task` with the observation that it reads."""
        seen = task.replace(observation=self.model.observation)
        return ModelPolicy(self.model, seen), seen

    @abstractmethod
    def train_round(self, index: int) -> int:
        """Improve `model`, and return how many rewards that took."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """All that a later round depends on, as tensors and plain values."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict`."""

    def round_seed(self, index: int) -> int:
        """A round's own seed, so that a resumed run draws what an unbroken one does."""
        return int(np.random.SeedSequence([self.config.seed, index]).generate_state(1)[0] >> 1)

    def learning_rate(self, index: int, step: int = 0) -> float:
        """A short warm-up, then a straight line down to zero."""
        done = (index + step / self.config.steps_per_round) / self.config.rounds
        return self.config.learning_rate * min(0.05 + 50 * done, 1 - done)


def precoders_only(task: cfenv.Task) -> cfenv.Task:
    """`task`, or UnsupportedTask if its action has choices, which our agents do not learn."""
    require_action(task.with_standard_interface(), "precoders")
    if task.choice_size:
        raise cfenv.UnsupportedTask(
            f"{task.stated('decisions')}, but this agent learns only precoders: train it "
            "without them. It then plays this task with the network's own choices"
        )
    return task


class TorchLearner(Learner):
    """A learner whose whole state is its model and one optimizer."""

    _optimizer: optim.Optimizer

    def state_dict(self) -> dict[str, Any]:
        return {"model": self.model.state_dict(), "optimizer": self._optimizer.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["model"])
        self._optimizer.load_state_dict(state["optimizer"])


class MapsLearner(TorchLearner):
    """A learner of named linear maps, by the optimiser SOAP."""

    def __init__(
        self,
        task: cfenv.Task,
        config: TrainingConfig,
        architecture: dict[str, Any],
        shapes: dict[str, tuple[int, int]],
    ) -> None:
        super().__init__(task, config)
        self.architecture, self.model = architecture, LinearMaps(shapes)
        self._optimizer = Soap(list(self.model.parameters()))

    def weights(self) -> dict[str, Array]:
        """The parameters by name, in NumPy."""
        return {name: tensor.numpy() for name, tensor in self.model.state_dict().items()}

    def descend(self, loss: Tensor, index: int, step: int) -> None:
        """Make one step of the optimiser."""
        self._optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(self.model.parameters(), 1.0)
        self._optimizer.param_groups[0]["lr"] = self.learning_rate(index, step)
        self._optimizer.step()
