"""Observations: their layout, and the way back from one to the problem that it describes."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from cfenv.channels.correlation import SINGLE_PRECISION, remove_false_directions, remove_rounding
from cfenv.channels.fields import FIELDS
from cfenv.channels.network import Network
from cfenv.receivers import Problem
from cfenv.support.arrays import Array, Observation, Seed, Tensor, either
from cfenv.support.validation import finite_array
from cfenv.tasks.entries import ObservationEntry
from cfenv.tasks.radio_entries import RADIO_ENTRIES, Known, is_compact
from cfenv.tasks.task import EnvOrTask, Task, task_of


class Entry(NamedTuple):
    """One key of the observation: the shape it has before flattening, and its bounds."""

    shape: tuple[int, ...]
    low: float = -1.0
    high: float = 1.0

    @property
    def size(self) -> int:
        """Its length when flat."""
        return math.prod(self.shape)


def entries_of(task: Task) -> list[ObservationEntry]:
    """The entries that a task's observation has."""
    own = [
        entry
        for choice in (*task.choices, task.precoder_choice)
        if choice
        for entry in choice.entries
    ]
    return [e for e in (*RADIO_ENTRIES, *own, *task.dynamics.entries) if e.present(task)]


def layout(task: Task) -> Mapping[str, Entry]:
    """The shapes and bounds of a task's entries, in the order in which a flat one joins them."""
    return _layout(task)


@lru_cache(maxsize=64)
def _layout(task: Task) -> Mapping[str, Entry]:
    entries = sorted(entries_of(task), key=lambda entry: entry.key)
    for first, second in pairwise(entries):
        if first.key == second.key:
            raise ValueError(
                f"the observation has two entries {first.key!r}: give your own another "
                "key. To change what is shown of the network, write a cfenv.Knowledge"
            )
    return {entry.key: Entry(entry.shape(task), *entry.bounds) for entry in entries}


def refuse_other_tasks(observation: Mapping[str, object], task: Task) -> None:
    """Refuse an observation with an entry that `task` lacks, and that would change its meaning."""
    for entry in _absent(task):
        if entry.key in observation:
            raise ValueError(
                f"the observation has {entry.key!r}, so it is from a task with {entry.shows}, "
                "unlike this one: build the policy for the environment that it plays"
            )


@lru_cache(maxsize=64)
def _absent(task: Task) -> list[ObservationEntry]:
    entries = (*RADIO_ENTRIES, *task.dynamics.entries)
    kinds = [task.model_copy(update={"observation": kind}) for kind in ("full", "compact")]
    own = {key for kind in kinds for key in layout(kind)}
    return [entry for entry in entries if entry.shows and entry.key not in own]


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


def unflatten(observation: Observation, env: EnvOrTask, batched: bool = True) -> dict[str, Tensor]:
    """An observation's entries in their natural shapes, such as (M, K) for "gain".

    Args:
        observation: one of any kind, or a batch of B, as from a vector environment or a DataLoader.
        env: the environment or its task.
        batched: whether a batch is accepted.

    Returns:
        The entries by their keys. Those of a batch keep its leading axis, and tensors stay tensors.
    """
    task = task_of(env)
    entries = layout(task)
    if not isinstance(observation, Mapping):
        ends = list(accumulate(entry.size for entry in entries.values()))
        flat = _checked_length("observation", observation, ends[-1], batched)
        observation = {
            key: flat[..., a:b] for key, a, b in zip(entries, [0, *ends], ends, strict=False)
        }
    refuse_other_tasks(observation, task)
    shaped = {}
    for key, entry in entries.items():
        if key not in observation:
            raise ValueError(f"the observation has no {key!r}: give one from this environment")
        values = _checked_length(f"observation[{key!r}]", observation[key], entry.size, batched)
        shaped[key] = values.reshape(*values.shape[:-1], *entry.shape)
    if batched and len(counts := {_count(shaped[key], entries[key]) for key in shaped}) > 1:
        raise ValueError(
            f"the observation's entries have the leading axes {sorted(counts)}: give one "
            "observation, or a batch with the same number of each"
        )
    return shaped


def observed_entries(observation: Observation, task: Task) -> dict[str, Array]:
    """`unflatten` for one observation. It refuses a batch."""
    return unflatten(observation, task, batched=False)


def _count(values: Tensor, entry: Entry) -> tuple[int, ...]:
    return tuple(values.shape[: values.ndim - len(entry.shape)])


def narrowed(observation: Observation, task: Task, narrower: Task) -> Observation:
    """An observation of `task` with only the entries that the task `narrower` has, in its form."""
    entries = observed_entries(observation, task)
    kept = {key: entries[key].ravel() for key in layout(narrower)}
    return np.concatenate(list(kept.values()), dtype=np.float32) if is_flat(narrower) else kept


def _checked_length(name: str, given: Any, length: int, batched: bool) -> Tensor:
    is_tensors = batched and hasattr(given, "detach") and given.ndim == 2
    values = given if is_tensors else np.asarray(given)
    if values.shape[-1:] != (length,) or values.ndim > 1 + batched:
        remedy = f", or (B, {length})" if batched else ". For a batch, a policy has `batch`"
        raise ValueError(f"{name} has shape {tuple(values.shape)}: give shape ({length},){remedy}")
    return values


def _for_each(observation: Observation, task: Task, read: Callable[[Observation], Any]) -> Any:
    """What `read` makes of an observation, or a list of that for a batch."""
    first = next(iter(observation.values()), 0) if isinstance(observation, Mapping) else observation
    if np.ndim(first) < 2:
        return read(observation)
    entries = {
        key: either(values).numpy(force=True) if hasattr(values, "detach") else values
        for key, values in unflatten(observation, task).items()
    }
    rows = range(np.shape(first)[0])
    return [read({key: values[row].ravel() for key, values in entries.items()}) for row in rows]


def network_from_observation(observation: Observation, env: EnvOrTask) -> Any:
    """Rebuild the network that an observation describes.

    Args:
        observation: a "full" or "flat" observation, or a batch of them.
        env: the environment or its task, which gives only the sizes.

    Returns:
        The `Network`, to single precision, or a list of them for a batch. Under "sounded"
        knowledge, its `correlation` is the sample correlation, noise included.
    """
    task = task_of(env)
    return _for_each(observation, task, lambda one: rebuild(one, task, guessed=False)[0])


def problem_from_observation(
    observation: Observation,
    env: EnvOrTask,
    *,
    samples: int | None = None,
    seed: Seed = 0,
    filter_rounding: bool = True,
) -> Any:
    """Rebuild the problem that an observation describes.

    A sampled receiver draws samples of its own: the ones behind the reward stay hidden. Under
    "sounded" knowledge, the problem's network is an estimate of the true one from the soundings.

    Args:
        observation: a "full" or "flat" observation, or a batch of them.
        env: the environment or its task, which gives only the sizes, receiver and objective.
        samples: how many coherence blocks a sampled receiver draws; the task's number by default.
        seed: fixes those blocks.
        filter_rounding: whether to drop the faint directions that rounding gives a link.
            Only the benchmark's reference keeps them, as its scores are frozen.

    Returns:
        The `Problem`, to single precision. A batch gives a list of them, which
        `cfenv.differentiable.reward` takes.
    """
    task = task_of(env)
    read = partial(
        observed_problem, task=task, samples=samples, seed=seed, filter_rounding=filter_rounding
    )
    return _for_each(observation, task, read)


def observed_problem(
    observation: Observation,
    task: Task,
    *,
    samples: int | None = None,
    seed: Seed = 0,
    filter_rounding: bool = True,
) -> Problem:
    """`problem_from_observation` for one observation. It refuses a batch."""
    network, estimates = rebuild(observation, task, filter_rounding)
    return task.problem(network, seed, estimates, samples)


def rebuild(
    observation: Observation, task: Task, filter_rounding: bool = True, guessed: bool = True
) -> tuple[Network, Array | None]:
    """The network of a full observation, and the block's estimates if the receiver sees one.

    A `guessed` network is the knowledge's best guess of the true one.
    """
    if is_compact(task):
        raise ValueError(
            f"observation is {task.observation!r}, which leaves the links' correlation out: "
            "use 'full' or 'flat'"
        )
    values, known = (
        observed_entries(observation, task),
        dict[str, Any](ap_antennas=task.ap_antennas, backend=task.backend),
    )
    for key, read in _readers(task):
        known |= read(finite_array(f"observation[{key!r}]", values[key], None, float), known)
    fields = {name: known[name] for name in (*FIELDS, "groups") if name in known}
    network = Network.unchecked(**fields)
    if guessed:
        network = task.knowledge.best_guess(task, network)
    elif not task.knowledge.is_exact:
        network.shown_correlation = network.correlation
    if remove_rounding(network.correlation, SINGLE_PRECISION, task.backend) and filter_rounding:
        remove_false_directions(
            network.correlation, network.line_of_sight, task.ue_antennas, task.backend
        )
    return network, known.get("estimates")


@lru_cache(maxsize=64)
def _readers(task: Task) -> list[tuple[str, Callable[[Array, Known], Known]]]:
    """In the order of reading."""
    chosen = [entry for choice in task.choices for entry in choice.entries]
    entries = *RADIO_ENTRIES, *chosen
    return [(e.key, e.read) for e in entries if e.read is not None and e.present(task)]
