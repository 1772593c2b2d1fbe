"""Whether a Stable-Baselines3 model needs VecNormalize statistics, and which file holds them.

SB3 does not record the wrapper. It does save the last observation that the model saw, and ours have
properties that no scaling keeps, so that observation tells. The statistics are a pickle, so none is
opened for a model that needs none.
"""

import copy
import math
import pickle
import warnings
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
from stable_baselines3.common.vec_env import VecNormalize

import cfenv
from cfenv.simple.policy import Translator
from cfenv.support.arrays import Array
from cfenv.tasks.layout import unflatten

from .spaces import HOW_TO_SUBMIT

# Where a model's observations came from: an ordinary environment's task, or a simple form.
Source: TypeAlias = cfenv.Task | Translator

_ROUNDING = 1e-4
_UNIT_TRACES = ("correlation", "transmit_correlation")


def needs_statistics(name: str, data: dict[str, Any], source: Source) -> bool | None:
    """Whether the model with the saved attributes `data` needs them; None if it does not tell."""
    seen, original = data.get("_last_obs"), data.get("_last_original_obs")
    before_vec_normalize = seen if original is None else original
    if before_vec_normalize is not None and not _is_raw(before_vec_normalize, source):
        raise ValueError(
            f"{name} was trained on observations that a wrapper had changed. {HOW_TO_SUBMIT}"
        )
    # Off-policy algorithms always keep an original observation, and others only under VecNormalize.
    off_policy = "replay_buffer_class" in data
    if seen is None:
        if original is None and "_last_original_obs" in data and "n_delta" not in data:
            return False  # Only ARS keeps no original observation under VecNormalize.
        return True if original is not None and not off_policy else None
    if original is None:
        return False
    if not _is_raw(seen, source):
        return True
    # VecNormalize may have been told to scale only some keys of a Dict.
    return isinstance(seen, dict) and (not off_policy or _partly_scaled(seen, original, source))


def find_statistics(path: Path, data: dict[str, Any], source: Source) -> VecNormalize | None:
    """The statistics that the model in `path` was trained with, or None if it needs none."""
    needed = needs_statistics(path.name, data, source)
    if needed is False:
        return None
    if named := _named_after(path):
        return _read(named[0], data)
    others, remedy = _in_the_same_run(path), f"{path.stem}.pkl"
    if needed is None:
        if others:
            warnings.warn(
                f"{path} does not show whether it was trained under VecNormalize, so {others[0]} "
                f"is not applied: if it belongs to the model, copy it to {remedy}",
                stacklevel=2,
            )
        return None
    if not others:
        raise ValueError(
            f"{path} was trained under VecNormalize, but its statistics are missing: "
            f"save them beside it as {remedy}"
        )
    statistics = _read(others[0], data)
    # RL Zoo gives each run a folder, and ARS keeps no recent observation to compare.
    if others[0].parent != path.parent or "n_delta" in data or _explain(statistics, data, source):
        return statistics
    doubt = f"{others[0]} was not saved together with {path.name}"
    if round(_moments(statistics)[0].count) <= data["num_timesteps"] + data["n_envs"]:
        raise ValueError(f"{doubt}, but by another run: save the model's own as {remedy}")
    warnings.warn(
        f"{doubt}. It is applied, which is right only if it is from the same run: "
        f"rename it to {remedy} to confirm that",
        stacklevel=2,
    )
    return statistics


def _named_after(path: Path) -> list[Path]:
    prefix, _, steps = path.stem.removesuffix("_steps").rpartition("_")
    names = [
        f"{path.stem}_vecnormalize.pkl",
        f"{path.stem}.pkl",
        f"{prefix}_vecnormalize_{steps}_steps.pkl",  # SB3's CheckpointCallback
        f"{path.stem}/vecnormalize.pkl",  # RL Zoo's final model
    ]
    return [path.parent / name for name in names if (path.parent / name).is_file()]


def _in_the_same_run(path: Path) -> list[Path]:
    beside = [path.parent / name for name in ("vecnormalize.pkl", "vec_normalize.pkl")]
    # RL Zoo keeps them with the run's settings, in a folder named after the environment.
    zoo = [config.with_name("vecnormalize.pkl") for config in path.parent.glob("*/config.yml")]
    zoo = zoo or list(path.parent.glob("*CellFree*/vecnormalize.pkl"))
    return [file for file in (zoo if len(zoo) == 1 else []) + beside if file.is_file()]


def _read(file: Path, data: dict[str, Any]) -> VecNormalize:
    try:
        statistics = pickle.loads(file.read_bytes())
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"{file} is damaged ({error}): write it with VecNormalize.save") from None
    if (
        not isinstance(statistics, VecNormalize)
        or statistics.observation_space != data["observation_space"]
    ):
        raise ValueError(
            f"{file} holds no statistics for this model's observations: write the model's own "
            "there with VecNormalize.save"
        )
    return statistics


def _each(batch: Any, source: Source) -> list[dict[str, Array]]:
    if isinstance(batch, dict):
        batch = [dict(zip(batch, row, strict=True)) for row in zip(*batch.values(), strict=True)]
    return [unflatten(observation, cast(cfenv.Task, source)) for observation in batch]


def _is_raw(batch: Any, source: Source) -> bool:
    """Whether the pilot table and the matrices' traces hold only 0 and 1. NaN passes."""
    if not isinstance(source, cfenv.Task):
        return source.is_unscaled(batch)
    for entries in _each(batch, source):
        traces = [entries[key].trace(0, -2, -1) for key in _UNIT_TRACES if key in entries]
        for values in (entries["pilots"], *traces):
            if (np.minimum(abs(values), abs(values - 1)) > _ROUNDING).any():
                return False
        if (entries["pilots"].diagonal() < 0.5).any():
            return False
    return True


def _partly_scaled(seen: object, original: object, source: Source) -> bool:
    """Whether two observations show the same drop, yet differ in what a drop keeps fixed."""
    first, second = _each(seen, source)[0], _each(original, source)[0]
    (key,) = first.keys() & _UNIT_TRACES
    tells_drops_apart = np.ptp(first[key], axis=0).any()
    return bool(
        tells_drops_apart
        and np.array_equal(first[key], second[key])
        and any((first[name] != second[name]).any() for name in ("gain", "power", "weights"))
    )


def _moments(statistics: VecNormalize) -> list[Any]:
    moments = statistics.obs_rms
    return list(moments.values()) if isinstance(moments, dict) else [moments]


def _explain(statistics: VecNormalize, data: dict[str, Any], source: Source) -> bool:
    """Whether `statistics` turn the model's last observation back into one of ours."""
    if not statistics.norm_obs:
        return _is_raw(data["_last_obs"], source)

    def unclipped(values: Array) -> Array:
        return np.where(abs(values) < statistics.clip_obs, values, math.nan)

    seen = data["_last_obs"]
    seen = (
        {key: unclipped(seen[key]) for key in seen} if isinstance(seen, dict) else unclipped(seen)
    )
    versions = statistics, _one_step_earlier(statistics)
    return any(_is_raw(version.unnormalize_obs(seen), source) for version in versions)


def _one_step_earlier(statistics: VecNormalize) -> VecNormalize:
    """A callback saves the statistics after a step that the model has not yet seen."""
    # VecNormalize cannot copy itself once it has been unpickled.
    earlier: Any = object.__new__(VecNormalize)
    vars(earlier).update(copy.deepcopy(vars(statistics)))
    last: Any = statistics.old_obs
    batches = [last[key] for key in earlier.obs_rms] if isinstance(last, dict) else [last]
    for moments, batch in zip(_moments(earlier), batches, strict=True):
        if moments.count > len(batch):
            moments.update_from_moments(batch.mean(0), batch.var(0), -len(batch))
            moments.var = moments.var.clip(min=0)
    return earlier
