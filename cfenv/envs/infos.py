"""The `info` of `reset` and `step`, in the forms that RL libraries take."""

from typing import Any

import numpy as np

from cfenv.episodes.playing import Episodes
from cfenv.support.arrays import Array


class Infos:
    """Gives `reset` the keys of `step`, and on request turns complex values into real pairs."""

    def __init__(self, real: bool) -> None:
        if not isinstance(real, bool | np.bool_):
            raise ValueError(f"real_info is {real!r}: give True or False")
        self._real = real
        self._examples: dict[str, Array] = {}

    def of_step(self, info: dict[str, Array]) -> dict[str, Array]:
        """The info of some episodes' step, (R, ...) under each key, as the agent gets it."""
        if not self._real:
            return info
        return {
            key: np.stack([values.real, values.imag], -1) if np.iscomplexobj(values) else values
            for key, values in info.items()
        }

    def blank(self, episodes: Episodes, row: int, count: int) -> dict[str, Array]:
        """Zeros in the shape of `count` episodes' infos. Episode `row` must have been reset."""
        self._examples = self._examples or self.of_step(episodes.example_info(row))
        return {
            key: np.zeros((count, *values.shape[1:]), values.dtype)
            for key, values in self._examples.items()
        }


def masked(info: dict[str, Array], mask: Array) -> dict[str, Any]:
    """Gymnasium's form of the info that only the episodes in `mask` have."""
    out: dict[str, Any] = {}
    if mask.any():
        for key, values in info.items():
            out[key], out[f"_{key}"] = values.copy(), mask.copy()
            out[key][~mask] = 0
    return out


def info_of(info: dict[str, Any], row: int) -> dict[str, Any]:
    """One episode's share of a vector environment's info."""
    return {key: info[key][row] for key in info if f"_{key}" in info and info[f"_{key}"][row]}
