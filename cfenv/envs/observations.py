"""Observations: their layout, and the way back from one to the problem that it describes."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from cfenv.arrays import Array, Observation, Seed, Tensor
from cfenv.envs.task import Task, task_of
from cfenv.kernels.observation import restore
from cfenv.radio import limits
from cfenv.radio.correlation import SINGLE_PRECISION, remove_rounding
from cfenv.radio.network import Network
from cfenv.receivers import Problem, make_problem
from cfenv.validation import finite_array

# Gains and powers appear in dB over this, which gives drawn gains a spread near 1.
DECIBEL_SCALE = 20.0
GAIN_BOUND = limits.MAX_GAIN_DB / DECIBEL_SCALE
ESTIMATE_BOUND = 8.0
SE_SCALE = 10.0
SE_BOUND = 1000.0


class Entry(NamedTuple):
    """One key of the observation: the shape it has before flattening, and its bounds."""

    shape: tuple[int, ...]
    low: float = -1.0
    high: float = 1.0

    @property
    def size(self) -> int:
        """Its length when flat."""
        return math.prod(self.shape)


@lru_cache(maxsize=64)
def layout(task: Task) -> Mapping[str, Entry]:
    """The entries of a task's observation, in the order in which a flat one joins them."""
    num_aps, num_ues, rows, antennas = task.shape
    per_ue = Entry((num_ues, antennas, antennas))
    entries = {
        "gain": Entry((num_aps, num_ues), -GAIN_BOUND, GAIN_BOUND),
        "pilots": Entry((num_ues, num_ues), 0, 1),
        "power": Entry((num_ues,), -5, 5),
        "weights": Entry((num_ues,), 0, math.ceil(math.log2(1 + limits.MAX_WEIGHT))),
    }
    if is_compact(task):
        entries["transmit_correlation"] = per_ue
        if task.receiver == "centralized":
            entries["estimate_correlation"] = per_ue
    else:
        entries["correlation"] = Entry((num_aps, num_ues, rows * antennas, rows * antennas))
        entries["pilot_precoders"] = Entry((*per_ue.shape, 2))
        entries["pilot_overhead"] = Entry((1,), 0, 1)
        if task.receiver == "centralized":
            entries["estimates"] = Entry((*task.shape, 2), -ESTIMATE_BOUND, ESTIMATE_BOUND)
    if task.episode_length > 1:
        entries["last_action"] = Entry((task.action_size,))
        entries["last_spectral_efficiency"] = Entry((num_ues,), 0, SE_BOUND)
    return dict(sorted(entries.items()))


def is_compact(task: Task) -> bool:
    """Whether the observation sums the links up, and so cannot rebuild the problem."""
    return task.observation.endswith("compact")


def is_flat(task: Task) -> bool:
    """Whether the observation is one vector instead of a dict of vectors."""
    return task.observation.startswith("flat")


def observation_space(task: Task) -> spaces.Space[Any]:
    """A Dict of one-dimensional float32 boxes, or one such box for a flat observation."""
    boxes = spaces.Dict(
        {
            key: spaces.Box(entry.low, entry.high, (entry.size,), np.float32)
            for key, entry in layout(task).items()
        }
    )
    return spaces.flatten_space(boxes) if is_flat(task) else boxes


def unflatten(observation: Observation, env: Any) -> dict[str, Array]:
    """An observation's entries in their natural shapes, such as (M, K) for "gain"."""
    entries = layout(task_of(env))
    if not isinstance(observation, Mapping):
        ends = np.cumsum([entry.size for entry in entries.values()])
        _check_length("observation", observation, ends[-1])
        observation = dict(zip(entries, np.split(np.asarray(observation), ends[:-1]), strict=True))
    for key, entry in entries.items():
        if key not in observation:
            raise ValueError(f"the observation has no {key!r}: give one from this environment")
        _check_length(f"observation[{key!r}]", observation[key], entry.size)
    return {key: np.reshape(observation[key], entry.shape) for key, entry in entries.items()}


def _check_length(name: str, values: Any, length: int) -> None:
    if np.shape(values) != (length,):
        raise ValueError(f"{name} has shape {np.shape(values)}: give shape ({length},)")


def from_decibels(scaled: Tensor) -> Tensor:
    """A gain or a power from its entry in the observation."""
    return 10 ** (scaled * (DECIBEL_SCALE / 10))


def network_from_observation(observation: Observation, env: Any) -> Network:
    """The network that a full observation describes, to single precision.

    `env`, an environment or a task, gives only the sizes.
    """
    return _rebuild(observation, task_of(env))[0]


def problem_from_observation(
    observation: Observation, env: Any, *, samples: int | None = None, seed: Seed = 0
) -> Problem:
    """The problem that a full observation describes, to single precision.

    `env`, an environment or a task, gives only the sizes and the receiver. A sampled receiver
    draws its own `samples` from `seed`: the ones behind the reward stay hidden.
    """
    task = task_of(env)
    network, estimates = _rebuild(observation, task)
    count = task.samples if samples is None else samples
    return make_problem(network, task.receiver, samples=count, seed=seed, estimates=estimates)


def _rebuild(observation: Observation, task: Task) -> tuple[Network, Array | None]:
    if is_compact(task):
        raise ValueError(
            f"observation is {task.observation!r}, which leaves the links' correlation out: "
            "use 'full' or 'flat'"
        )
    parts = {
        key: finite_array(f"observation[{key!r}]", value, None, float)
        for key, value in unflatten(observation, task).items()
    }
    size = task.ap_antennas * task.ue_antennas
    traces = size * from_decibels(parts["gain"])
    correlation = restore(parts["correlation"].reshape(-1, size, size), traces.ravel())
    correlation = correlation.reshape(parts["correlation"].shape)
    remove_rounding(correlation, SINGLE_PRECISION)
    groups = np.unique_inverse(parts["pilots"].argmax(-1)).inverse_indices
    power, overhead = from_decibels(parts["power"]), float(parts["pilot_overhead"][0])
    pilot_length = (int(groups.max()) + 1) * task.ue_antennas
    network = Network.unchecked(
        correlation=correlation,
        ap_antennas=task.ap_antennas,
        pilots=groups,
        groups=groups,
        max_power=power,
        weights=np.expm1(parts["weights"] * math.log(2)),
        coherence_length=pilot_length / overhead if overhead else math.inf,
        pilot_precoders=_complex(parts["pilot_precoders"]) * np.sqrt(power)[:, None, None],
        ap_positions=None,
        ue_positions=None,
    )
    if "estimates" not in parts:
        return network, None
    return network, _complex(parts["estimates"]) * np.sqrt(traces)[..., None, None]


def _complex(pairs: Array) -> Array:
    return pairs.view(complex)[..., 0]
