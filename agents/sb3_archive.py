"""A user's Stable-Baselines3 .zip as a policy. SB3's formats are pickles: load only your own."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

from stable_baselines3.common.save_util import load_from_zip_file

import cfenv
from cfenv.arrays import Array, Observation
from cfenv.benchmark.results import TrainingBudget
from cfenv.envs.observations import observation_space
from cfenv.envs.task import OBSERVATION_KINDS
from cfenv.io.files import check_file
from cfenv.policies import WrongObservation

MAX_BYTES = 2e9


class ArchivePolicy:
    """The deterministic actions of any SB3 algorithm, under its VecNormalize statistics."""

    def __init__(self, path: Path, task: cfenv.Task) -> None:
        check_file(path, MAX_BYTES)
        data, parameters, _ = (
            load_from_zip_file(path, device="cpu") if zipfile.is_zipfile(path) else (None, {}, None)
        )
        if not data or "policy_class" not in data or "policy" not in parameters:
            raise ValueError(f"{path} is truncated or no SB3 model: write it with model.save()")
        _check_spaces(path, data, task)
        options = {"use_sde": True} if data.get("use_sde") else {}
        self._policy = data["policy_class"](
            data["observation_space"],
            data["action_space"],
            lambda _: 0.0,
            **{**options, **data["policy_kwargs"]},
        )
        self._policy.load_state_dict(parameters["policy"])
        self._normalizer = _load_normalizer(path, data)
        self.training = TrainingBudget(rewards=data["num_timesteps"], seed=data.get("seed"))

    def __call__(self, observation: Observation) -> Array:
        if self._normalizer is not None:
            observation = self._normalizer.normalize_obs(observation)
        return self._policy.predict(observation, deterministic=True)[0]


def _check_spaces(path: Path, data: dict[str, Any], task: cfenv.Task) -> None:
    def lengths(space: Any) -> Any:
        # VecNormalize and FlattenObservation may change the bounds, but not the shapes.
        return (
            {key: box.shape for key, box in space.items()} if space.shape is None else space.shape
        )

    kinds = [
        kind
        for kind in OBSERVATION_KINDS
        if lengths(observation_space(task.replace(observation=kind)))
        == lengths(data["observation_space"])
    ]
    if not kinds or data["action_space"].shape != (task.action_size,):
        raise cfenv.UnsupportedTask(f"{path.name} was trained on other spaces than this task's")
    if task.observation not in kinds:
        raise WrongObservation(kinds[0])


def _load_normalizer(path: Path, data: dict[str, Any]) -> Any:
    """The statistics saved beside the model, under the names that SB3 and its zoo use."""
    prefix, _, steps = path.stem.removesuffix("_steps").rpartition("_")
    names = [
        f"{path.stem}.pkl",
        f"{path.stem}_vecnormalize.pkl",
        f"{prefix}_vecnormalize_{steps}_steps.pkl",
        f"{path.stem}/vecnormalize.pkl",
        "vecnormalize.pkl",
        "vec_normalize.pkl",
    ]
    found = next((path.parent / name for name in names if (path.parent / name).is_file()), None)
    # SB3 keeps the last raw observation only when it trains under VecNormalize.
    normalized = data.get("_last_original_obs") is not None
    if found is None and normalized:
        raise ValueError(
            f"{path} was trained under VecNormalize, but its statistics are missing: "
            f"save them beside it as {names[0]}"
        )
    if found is None or not (normalized or found.name in names[:3]):
        return None
    try:
        return pickle.loads(found.read_bytes())
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"{found} is damaged ({error}): write it with VecNormalize.save") from None
