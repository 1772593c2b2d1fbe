"""`policy.batch`: the actions for all of a vector environment's observations."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar

import numpy as np

from cfenv.support.arrays import Array, Observation
from cfenv.support.threads import available_cores, shared_threads

_ON_ONE_CORE = ContextVar("on_one_core", default=False)


class Batching:
    """Gives a policy for single observations the method `batch`, which fills all cores.

    The work must be safe in threads, and gains as far as it releases the GIL, as our kernels do.
    """

    def __call__(self, observation: Observation) -> Array:
        """The action for one observation."""
        raise NotImplementedError

    def for_row(self, row: int) -> Callable[[Observation], Array]:
        """What decides for one row. A policy that keeps something between steps gives a copy."""
        return self

    def batch(self, observations: Observation) -> Array:
        """Decide for many observations at once.

        Args:
            observations: those of a vector environment, with a leading axis B.

        Returns:
            The actions, (B, action size): the same as one call for each observation gives.
        """
        each = split(observations)
        deciders, actions = list(map(self.for_row, range(len(each)))), {}

        def work(rows: slice) -> None:
            actions[rows.start] = deciders[rows.start](each[rows.start])

        threads = shared_threads(1 if _ON_ONE_CORE.get() else available_cores())
        threads.run(work, [slice(row, row + 1) for row in range(len(each))])
        return np.array([actions[row] for row in range(len(each))])


class FunctionPolicy(Batching):
    """A function from one observation to one action, with `batch`."""

    def __init__(self, decide: Callable[[Observation], Array]) -> None:
        self._decide = decide

    def __call__(self, observation: Observation) -> Array:
        return self._decide(observation)


@contextlib.contextmanager
def on_one_core() -> Iterator[None]:
    """Keep `Batching.batch` to the calling thread."""
    token = _ON_ONE_CORE.set(True)
    try:
        yield
    finally:
        _ON_ONE_CORE.reset(token)


def split(observations: Observation) -> list[Observation]:
    """A vector environment's observations, one by one."""
    is_dict = isinstance(observations, Mapping)
    entries = observations if isinstance(observations, Mapping) else {"": observations}
    arrays = {key: np.asarray(values) for key, values in entries.items()}
    count = max((len(values) for values in arrays.values() if values.ndim == 2), default=0)
    for key, values in (arrays or {"": np.zeros(0)}).items():
        if values.ndim != 2 or len(values) != count or not count:
            raise ValueError(
                f"observations{f'[{key!r}]' if key else ''} has shape {values.shape}: give one "
                "row for each environment, as a vector environment does, or call the policy itself"
            )
    if not is_dict:
        return list(arrays[""])
    return [{key: values[row] for key, values in arrays.items()} for row in range(count)]


def stack(observations: list[Observation]) -> Observation:
    """The inverse of `split`."""
    first = observations[0]
    if isinstance(first, Mapping):
        return {key: np.array([each[key] for each in observations]) for key in first}
    return np.array(observations)
