"""The training loop: rounds, validation, checkpoints and logs."""

import os
import shutil
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

import cfenv
from cfenv.benchmark.cautions import warn_if_busy
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.jobs import Job, pure_work, single_threaded, was_busy
from cfenv.benchmark.records import TrainingBudget
from cfenv.benchmark.rollouts import roll_out
from cfenv.benchmark.submissions import reference_of
from cfenv.envs.methods import WEIGHTS_FILE
from cfenv.support import configs, plugins
from cfenv.support.files import atomic, check_version, locked, write_text
from cfenv.support.progress import progress_bar
from cfenv.support.validation import unknown

from ..stored import cards
from .corrector import CorrectorLearner
from .general import GeneralLearner
from .gnn import GnnLearner
from .learner import Checkpoint, Learner, TrainingConfig
from .pilots import PilotLearner
from .powers import PowerLearner
from .ppo import PpoLearner
from .reinforce import BackpropLearner, ReinforceLearner
from .sac import SacLearner
from .sb3 import PlainPpoLearner, StockPpoLearner, StockSacLearner
from .scheduler import SchedulerLearner
from .unfolded import UnfoldedLearner

LEARNERS: dict[str, type[Learner]] = {
    "general": GeneralLearner,
    "gnn": GnnLearner,
    "unfolded": UnfoldedLearner,
    "model-net": CorrectorLearner,
    "pilot-net": PilotLearner,
    "power-net": PowerLearner,
    "ppo": PpoLearner,
    "ppo-mlp": PlainPpoLearner,
    "stock-ppo": StockPpoLearner,
    "stock-sac": StockSacLearner,
    "backprop": BackpropLearner,
    "reinforce": ReinforceLearner,
    "sac": SacLearner,
    "scheduler": SchedulerLearner,
}
CHECKPOINT_VERSION = 1
_CURVE_COLUMNS = ("round", "rewards", "seconds", "percent_of_iwmmse")
_OUTPUTS = ("config.toml", "task.toml", "checkpoint.pt", "curve.csv", WEIGHTS_FILE)


def train(
    agent: str,
    task: str | os.PathLike[str] | cfenv.Task,
    out: str | os.PathLike[str],
    *,
    config: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    networks: str | os.PathLike[str] | None = None,
    reading: Mapping[str, Any] | None = None,
    held_out: float | None = None,
    **changes: object,
) -> Path:
    """Train `agent` on `task`, and return the file of the weights that did best in validation.

    `config` replaces the agent's shipped settings, and `changes` single ones. Calling it again
    with the same arguments resumes after the last finished round. `networks` is a folder or a
    file of networks to train on, in place of the task's drawn ones. `reading` holds the options
    of `cfenv.load_networks` for them. They are split as `held_out` says in `cfenv.Task`, and the
    test portion is never played.
    """
    if agent not in LEARNERS:
        raise unknown("agent", agent, LEARNERS)
    folder = Path(out)
    given = {"networks": networks, "reading": reading or None, "held_out": held_out}
    own: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    loaded = cfenv.load_task(task, observation="full", **own)
    tables = [] if isinstance(task, cfenv.Task) else [Path(task).stem]
    if loaded.networks is not None:
        tables.append("networks")
    settings = load_config(LEARNERS[agent].config_type, config or agent, tables, changes)
    torch.manual_seed(settings.seed)
    learner = LEARNERS[agent](LEARNERS[agent].training_task(loaded), settings)
    with locked(folder / WEIGHTS_FILE):
        _claim(folder, agent, learner, overwrite)
        done = _Training(agent, learner, loaded, folder, progress).perform()
    warn_if_busy([f"the training of {agent}"] if was_busy([done]) else [])
    return folder / WEIGHTS_FILE


@dataclass(frozen=True)
class _Training(Job):
    """Rounds depend on each other, so a run is one job, and its checkpoint is its journal."""

    agent: str
    learner: Learner
    task: cfenv.Task
    folder: Path
    progress: bool

    def __call__(self) -> None:
        with single_threaded(self.learner.config.threads):
            _run(self.agent, self.learner, self.task, self.folder, self.progress)


def _claim(folder: Path, agent: str, learner: Learner, overwrite: bool) -> None:
    """Make sure that `folder` is free or holds this very run, and save the run's settings."""
    if overwrite:
        for name in _OUTPUTS:
            (folder / name).unlink(missing_ok=True)
        shutil.rmtree(folder / "tensorboard", ignore_errors=True)
    if not any((folder / name).exists() for name in _OUTPUTS):
        write_text(folder / "config.toml", configs.to_toml(learner.config))
        write_text(folder / "task.toml", configs.to_toml(learner.task))
    elif not _can_resume(folder, agent, learner):
        raise FileExistsError(
            f"{folder} holds another run: choose a new --out, or pass --overwrite"
        )


def _can_resume(folder: Path, agent: str, learner: Learner) -> bool:
    if (weights := folder / WEIGHTS_FILE).exists() and (
        not (folder / "checkpoint.pt").exists() or cards.read_card(weights).agent != agent
    ):
        return False
    try:
        elsewhere = {"device": learner.config.device}  # A run may resume on another device.
        config = learner.config_type(**configs.read(folder / "config.toml") | elsewhere)
        with plugins.importing_nothing():
            task = cfenv.load_task(folder / "task.toml")
    except ValueError:
        return False
    if not task.held_out and not learner.task.held_out:  # The inputs' digest tells these apart.
        task = task.model_copy(update={"held_out": learner.task.held_out})
    return dict(config) == dict(learner.config) and dict(task) == dict(learner.task)


def _check_inputs(folder: Path, learner: Learner, state: Checkpoint) -> None:
    """Refuse to go on from a checkpoint whose networks or first weights have changed since."""
    digest = learner.input_digest()
    is_same = state.setdefault("inputs", digest) == digest
    if (
        folder / WEIGHTS_FILE
    ).exists():  # Older checkpoints have no digest, but their weights tell.
        met = cards.read_card(folder / WEIGHTS_FILE).network_marks
        is_same &= not met or set(learner.network_marks) <= set(met)
        learner.network_marks = tuple(sorted({*met, *learner.network_marks}))
    if not is_same:
        raise FileExistsError(
            f"{folder} holds a run on other networks or from other weights than these files hold "
            "now: undo the change, choose a new --out, or pass --overwrite"
        )


def _run(agent: str, learner: Learner, task: cfenv.Task, folder: Path, progress: bool) -> None:
    config = learner.config
    state = _read_checkpoint(folder / "checkpoint.pt")
    _check_inputs(folder, learner, state)
    if state["curve"]:
        learner.load_state_dict(state["learner"])
        _publish(agent, learner, folder, state)
    curve = state["curve"]
    if len(curve) == config.rounds:
        return
    clock = time.perf_counter()
    validations = [_Validation(each, config) for each in learner.validation_tasks(task)]
    with (
        SummaryWriter(str(folder / "tensorboard"), purge_step=len(curve) + 1) as log,
        progress_bar(f"training {agent}", config.rounds, len(curve), progress) as advance,
    ):
        for index in range(len(curve), config.rounds):
            _, rewards, seconds, _ = curve[-1] if curve else (0, 0, 0.0, 0.0)
            with pure_work():
                rewards += learner.train_round(index)
            percent = float(np.mean([validation.percent(learner) for validation in validations]))
            if not curve or percent > max(row[3] for row in curve):
                state["best"] = {k: torch.from_numpy(v) for k, v in learner.weights().items()}
            seconds, clock = seconds + time.perf_counter() - clock, time.perf_counter()
            curve.append((index + 1, rewards, round(seconds, 1), percent))
            with atomic(folder / "checkpoint.pt") as temporary, temporary.open("wb") as file:
                torch.save({**state, "learner": learner.state_dict()}, file)
            _publish(agent, learner, folder, state)
            log.add_scalar("validation/percent_of_iwmmse", percent, index + 1)
            log.add_scalar("training/rewards", rewards, index + 1)
            log.flush()
            advance(f"{percent:.2f} % of the reference")


def _read_checkpoint(path: Path) -> Checkpoint:
    if not path.exists():
        return {"format_version": CHECKPOINT_VERSION, "curve": []}
    try:
        state = torch.load(path, "cpu", weights_only=True)
    except Exception as error:
        raise ValueError(f"{path} is damaged ({error!r}): restart with --overwrite") from None
    check_version(path, state.get("format_version"), CHECKPOINT_VERSION)
    return state


def _publish(agent: str, learner: Learner, folder: Path, state: Checkpoint) -> None:
    """Write the best weights so far and the learning curve."""
    _, rewards, seconds, _ = state["curve"][-1]
    budget = TrainingBudget(
        rewards=rewards + learner.inherited_rewards,
        seconds=round(seconds + learner.inherited_seconds, 1),
        cores=learner.config.threads,
        seed=learner.config.seed,
    )
    card = cards.Card(
        agent=agent,
        model=learner.model_kind,
        architecture=learner.architecture,
        task=learner.task.model_dump(mode="json"),
        training=budget,
        network_marks=learner.network_marks,
    )
    cards.save(
        folder / WEIGHTS_FILE, {name: each.numpy() for name, each in state["best"].items()}, card
    )
    rows = [",".join(_CURVE_COLUMNS)] + [f"{i},{n},{s},{p:.3f}" for i, n, s, p in state["curve"]]
    write_text(folder / "curve.csv", "\n".join(rows) + "\n")


class _Validation:
    """Scores a learner on whole validation episodes, in % of the task's reference."""

    def __init__(self, task: cfenv.Task, config: TrainingConfig) -> None:
        self._task, self._config = task.with_standard_interface(), config
        policy, env = reference_of(task)
        self._reference = self._mean(policy, env.task)

    def percent(self, learner: Learner) -> float:
        score = self._mean(*learner.policy(self._task))
        if self._reference > 0:
            return 100 * score / self._reference
        # With a reference at or under zero, a higher score must still be a higher figure.
        return 100 + 100 * (score - self._reference) / (abs(self._reference) or 1)

    def _mean(self, policy: cfenv.Policy, seen: cfenv.Task) -> float:
        folder, count = self._task.own_networks("validation"), self._config.validation_drops
        drops = (
            Drop(self._task, "validation", index, self._config.validation_samples, folder)
            for index in range(min(count, len(folder)) if folder else count)
        )
        return float(np.mean([roll_out(drop, policy, seen).score for drop in drops]))


def load_config(
    kind: type[TrainingConfig],
    source: str | os.PathLike[str],
    task_name: str | list[str],
    changes: dict[str, Any],
) -> TrainingConfig:
    """The file's settings, then its `[tasks.NAME]` table for each name, then `changes`."""
    fields = configs.read(configs.find("training", source))
    by_task = fields.pop("tasks", {})
    if not isinstance(by_task, dict) or not all(isinstance(t, dict) for t in by_task.values()):
        raise ValueError(f"tasks in {source} is {by_task!r}: write tables such as [tasks.small]")
    for name in [Path(task_name).stem] if isinstance(task_name, str) else task_name:
        fields |= by_task.get(name, {})
    return kind(**fields | changes)
