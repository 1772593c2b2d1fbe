"""A user's Stable-Baselines3 model as a policy. SB3's formats are pickles: load only your own."""

import inspect
import io
import pickle
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file

import cfenv
from cfenv.benchmark.records import TrainingBudget
from cfenv.envs.batching import split, stack
from cfenv.envs.policies import Needs
from cfenv.simple.one_ue import SimpleUe
from cfenv.simple.pilots import SimplePilots
from cfenv.simple.policy import SimplePolicy, team_of_copies
from cfenv.simple.uplink import SimpleUplink
from cfenv.support.arrays import Array, Env, Observation
from cfenv.support.files import check_file
from cfenv.tasks.actions import widened
from cfenv.tasks.layout import narrowed
from cfenv.tasks.task import task_of

from .spaces import model_needs, simple_form_of, training_task
from .statistics import find_statistics, needs_statistics

MAX_BYTES = 2e9


class _Remembering:
    """A recurrent model's play, with a memory of its own."""

    def __init__(self, predict: Callable[[Observation, Any], tuple[Array, Any]]) -> None:
        self._predict, self._memory = predict, None

    def reset(self) -> None:
        self._memory = None

    def __call__(self, observation: Observation) -> Array:
        action, self._memory = self._predict(observation, self._memory)
        return action


class _Sb3Policy:
    """The deterministic actions of any SB3 algorithm, under its VecNormalize statistics."""

    def __init__(self, name: str, archive: Path | io.BytesIO, task: cfenv.Task) -> None:
        data, parameters = _read_archive(name, archive)
        self._task, self._simple = task, simple_form_of(name, data, task)
        self._trained_on = task if self._simple else training_task(name, data, task)
        # What the statistics are checked against.
        self._source = self._simple or self._trained_on
        # SBX, which is SB3 in JAX, saves its policy whole.
        self._data, self._policy = data, data.get("policy") or _build_network(data)
        if "policy" not in data:
            self._policy.load_state_dict(parameters["policy"])
        self._normalizer: Any = None
        self.trained_on: dict[str, Any] = {}
        # These simple forms have long episodes too.
        is_long = (
            isinstance(self._simple, SimpleUplink | SimplePilots)
            or self._trained_on.episode_length > 1
        )
        self._remembers = is_long and hasattr(self._policy, "lstm_actor")
        self._decide: Any
        if isinstance(self._simple, SimpleUe):
            self._decide = team_of_copies(self._new_predict, task)
        elif self._simple is not None:
            self._decide = SimplePolicy(self._new_predict(), self._simple)
        else:
            self._decide = self._new_predict()
        self.training = TrainingBudget(rewards=data["num_timesteps"], seed=data.get("seed"))
        # A batch does not say which episodes have just begun, which a memory would need.
        if not self._remembers:
            self.batch = self._batch

    def reset(self) -> None:
        """Forget the last episode, which only a recurrent model remembers."""
        if hasattr(self._decide, "reset"):
            self._decide.reset()

    def _new_predict(self) -> Callable[[Observation], Array]:
        return _Remembering(self._predict) if self._remembers else lambda o: self._predict(o)[0]

    def __call__(self, observation: Observation) -> Array:
        if self._trained_on is not self._task:
            observation = narrowed(observation, self._task, self._trained_on)
        return widened(self._task, self._decide(observation))

    def _batch(self, observations: Observation) -> Array:
        each = split(observations)
        if self._simple:
            return np.array([*map(self, each)])
        seen = stack([narrowed(one, self._task, self._trained_on) for one in each])
        return widened(self._task, self._predict(seen)[0])

    def _predict(self, observation: Observation, memory: object = None) -> tuple[Array, Any]:
        if self._normalizer is not None:
            observation = self._normalizer.normalize_obs(observation)
        return self._policy.predict(observation, memory, deterministic=True)

    def playable(self) -> cfenv.Policy:
        """This policy, or the team that it plays by, which a "local" task asks for."""
        if not isinstance(self._simple, SimpleUe):
            return self
        self._decide.training, self._decide.trained_on = self.training, self.trained_on
        return self._decide


class ArchivePolicy(_Sb3Policy):
    """The model in a .zip file, under the statistics saved with it."""

    def __init__(self, path: Path, task: cfenv.Task) -> None:
        check_file(path, MAX_BYTES)
        super().__init__(str(path), path, task)
        self._normalizer = find_statistics(path, self._data, self._source)


def archive_needs(path: Path, task: cfenv.Task) -> Needs:
    """The kinds of observation and action that the model in a .zip file was trained on."""
    check_file(path, MAX_BYTES)
    return model_needs(str(path), _read_archive(str(path), path)[0], task)


class ModelSnapshot:
    """A live model as it is now, as a factory `env -> policy` that can go to other processes.

    The model itself is left alone, so its training can go on.
    """

    def __init__(self, model: BaseAlgorithm) -> None:
        if not isinstance(model, BaseAlgorithm):
            raise ValueError(f"a policy is a {type(model).__name__}: give the whole SB3 model")
        self.__name__ = type(model).__name__
        archive, normalizer = io.BytesIO(), model.get_vec_normalize_env()
        model.save(archive)
        self._archive = archive.getvalue()
        self._statistics = None if normalizer is None else pickle.dumps(normalizer)
        self._trained_on = _fields_of_task(model)

    def needs(self, task: cfenv.Task) -> Needs:
        """The kinds of observation and action that the model was trained on."""
        name = f"the {self.__name__} model"
        return model_needs(name, _read_archive(name, io.BytesIO(self._archive))[0], task)

    def __call__(self, env: Env) -> cfenv.Policy:
        name, task = f"the {self.__name__} model", task_of(env)
        policy = _Sb3Policy(name, io.BytesIO(self._archive), task)
        needed = needs_statistics(name, policy._data, policy._source)
        policy.trained_on = self._trained_on
        if self._statistics is not None:
            policy._normalizer = pickle.loads(self._statistics)
        elif needed:
            raise ValueError(
                f"{name} was trained under VecNormalize, but its statistics are missing: "
                "call model.set_env(VecNormalize.load(file, envs)) first"
            )
        return policy.playable()


def _fields_of_task(model: BaseAlgorithm) -> dict[str, Any]:
    """The fields of a live model's task, if its environments are in this process."""
    envs = getattr(model.get_env(), "unwrapped", None)
    for env in getattr(envs, "envs", ()):
        task = getattr(getattr(env.unwrapped, "ordinary", env.unwrapped), "task", None)
        if isinstance(task, cfenv.Task):
            return dict(task)
    return {}


def _read_archive(name: str, archive: Path | io.BytesIO) -> tuple[dict[str, Any], dict[str, Any]]:
    if zipfile.is_zipfile(archive):
        try:
            data, parameters, _ = load_from_zip_file(archive, device="cpu")
        except ModuleNotFoundError as error:
            raise ValueError(
                f"{name} needs the module {error.name!r}: install it, or run from its folder"
            ) from None
        if data and "policy_class" in data and ("policy" in parameters or "policy" in data):
            return data, parameters
    raise ValueError(f"{name} is truncated or is not an SB3 model: write it with model.save()")


def _build_network(data: dict[str, Any]) -> Any:
    """The untrained policy network, without the algorithm and its replay buffer."""
    kind = data["policy_class"]
    arguments = [data["observation_space"], data["action_space"]]
    # Every policy but ARS's builds an optimizer.
    if any("lr_schedule" in inspect.signature(base.__init__).parameters for base in kind.__mro__):
        arguments.append(lambda _: 0.0)
    options = {"use_sde": True} if data.get("use_sde") else {}
    return kind(*arguments, **{**options, **data["policy_kwargs"]})
