"""What the training loop needs of an algorithm."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn, optim

import cfenv
from cfenv import differentiable
from cfenv.benchmark.exposure import network_marks
from cfenv.envs.policies import require_precoders
from cfenv.envs.tensors import checked_device, on_device
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.support.arrays import Array, Observation
from cfenv.support.files import file_digest
from cfenv.support.validation import Count, Positive, Settings

from ..stored.cards import ModelKind, read_card
from ..stored.models import MODELS, policy_of
from .parameters import LinearMaps
from .soap import Soap

# What a run needs in order to resume: tensors and plain values, by name.
Checkpoint: TypeAlias = dict[str, Any]


class TrainingConfig(Settings):
    """The settings that every algorithm has. A round ends in validation and a checkpoint.

    The network learns on `device`, such as "cuda". Drops are always drawn and scored on the host.
    """

    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    rounds: Count
    steps_per_round: Count
    learning_rate: Positive
    validation_drops: Count = 200
    validation_samples: Count = 1024
    threads: Count = 1
    device: str = "cpu"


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
    # What one of its steps takes, if it can keep to a budget.
    rewards_per_step = 1
    # What training took before this run began, if it starts from trained weights.
    inherited_seconds = 0.0
    inherited_rewards = 0
    inherited_marks: tuple[str, ...] = ()
    _start_digest = ""

    def __init__(self, task: cfenv.Task, config: Any) -> None:
        self.task, self.config, self.device = task, config, checked_device(config.device)

    def tensors(self, arrays: object) -> Any:
        """An array, or a tuple or a dict of them, on the learner's device."""
        return on_device(arrays, self.device)

    @classmethod
    def training_task(cls, task: cfenv.Task) -> cfenv.Task:
        """What the algorithm plays to learn `task`: one step on each drop, as all are alike."""
        return precoders_only(one_step(task))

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
        """The model as a policy, and `task` with the observation and action that it takes."""
        seen = task.with_standard_interface().replace(**self.interface)
        return policy_of(self.model_kind, self.architecture, self.weights(), seen), seen

    @property
    def interface(self) -> dict[str, str]:
        """The kinds of observation and action with which the model is validated."""
        wanted = MODELS[self.model_kind].needs.get("observation")
        return {"observation": wanted} if isinstance(wanted, str) else {}

    def weights(self) -> dict[str, Array]:
        """A copy of the model's parameters by name, in NumPy."""
        return {
            name: each.numpy(force=True).copy() for name, each in self.model.state_dict().items()
        }

    @abstractmethod
    def train_round(self, index: int) -> int:
        """Improve `model`, and return how many rewards that took."""

    @abstractmethod
    def state_dict(self) -> Checkpoint:
        """All that a later round depends on, as tensors and plain values."""

    @abstractmethod
    def load_state_dict(self, state: Checkpoint) -> None:
        """Continue from `state_dict`."""

    def round_seed(self, index: int) -> int:
        """A round's own seed, so that a resumed run draws what an unbroken one does."""
        return int(np.random.SeedSequence([self.config.seed, index]).generate_state(1)[0] >> 1)

    def learning_rate(self, index: int, step: int = 0) -> float:
        """A short warm-up, then a straight line down to zero."""
        done = (index + step / self.config.steps_per_round) / self.config.rounds
        return self.config.learning_rate * min(0.05 + 50 * done, 1 - done)


def one_step(task: cfenv.Task) -> cfenv.Task:
    """`task` with episodes of one step, or UnsupportedTask if its steps depend on each other."""
    if task.episode_length > 1 and not task.dynamics.is_still:
        raise cfenv.UnsupportedTask(
            f"dynamics is {task.dynamics.name!r}, but this agent learns one step at a time: "
            "train another agent"
        )
    return task.replace(episode_length=1)


def precoders_only(task: cfenv.Task) -> cfenv.Task:
    """`task`, or UnsupportedTask if its action has choices, which our agents do not learn."""
    require_precoders(task.with_standard_interface())
    if task.choice_size:
        raise cfenv.UnsupportedTask(
            f"{task.stated('decisions')}, but this agent learns only precoders: train it "
            "without them. It then plays this task with the network's own choices"
        )
    return task


class GradientLearner(Learner):
    """The loop of every trainer but Stable-Baselines3's: each of a step's losses is descended."""

    model: LinearMaps
    optimizer: optim.Optimizer
    # A gradient is shortened to this norm.
    longest_gradient = 1.0
    # Those that the current round has used, which `losses` adds to.
    rewards = 0

    def build(self, architecture: dict[str, Any]) -> None:
        """Make an untrained model with these sizes, and its optimiser."""
        self.architecture = architecture
        self.model = LinearMaps(MODELS[self.model_kind].shapes(**architecture)).to(self.device)
        self.optimizer = Soap(self.model.parameters())

    @abstractmethod
    def losses(self, turn: int, rng: np.random.Generator) -> Iterator[Tensor]:
        """The losses of step `turn` of the run. The model moves after each."""

    def train_round(self, index: int) -> int:
        rng, steps = np.random.default_rng(self.round_seed(index)), self.config.steps_per_round
        self.rewards = 0
        for step in range(steps):
            self.set_rate(self.learning_rate(index, step), index * steps + step)
            # In single precision, a rare drop has a singular matrix. Its step is left out.
            with contextlib.suppress(torch.linalg.LinAlgError):  # type: ignore[attr-defined]
                for loss in self.losses(index * steps + step, rng):
                    self.descend(loss, self.optimizer)
        return self.rewards

    def descend(self, loss: Tensor, optimizer: optim.Optimizer) -> None:
        """Take one step."""
        optimizer.zero_grad()
        loss.backward()
        parameters = [each for group in optimizer.param_groups for each in group["params"]]
        own = self.model.parameters() if optimizer is self.optimizer else parameters
        # A rare drop far outside single precision must not spoil the weights.
        if nn.utils.clip_grad_norm_(own, self.longest_gradient).isfinite():
            optimizer.step()

    def set_rate(self, rate: float, turn: int) -> None:
        """Set the learning rate for step `turn` of the run."""
        self.optimizer.param_groups[0]["lr"] = rate

    def log_reward(self, problems: Sequence[cfenv.Problem], **decision: Any) -> Tensor:
        """The logarithm of the mean smoothed reward, by which all tasks count alike."""
        self.rewards += len(problems)
        stage = problems[0].goal.smooth_stages()[:2][-1]
        smooth = [replace(problem, goal=stage) for problem in problems]
        return (differentiable.compiled_objective(smooth, **decision).mean() + 1e-6).log()

    def state_dict(self) -> Checkpoint:
        return {"model": self.model.state_dict(), "optimizer": self.optimizer.state_dict()}

    def load_state_dict(self, state: Checkpoint) -> None:
        self.model.load_state_dict(state["model"])
        self.optimizer.load_state_dict(state["optimizer"])


def new_drops(envs: CellFreeVectorEnv, rng: np.random.Generator) -> Observation:
    """Start all episodes on drops that `rng` chooses."""
    return envs.reset(seed=rng.integers(2**62, size=envs.num_envs).tolist())[0]
