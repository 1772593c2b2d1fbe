"""Writing the observations of a batch of episodes."""

import math
from typing import TYPE_CHECKING

import numpy as np

from cfenv.arrays import Array, Observation
from cfenv.envs import observations
from cfenv.envs.observations import DECIBEL_SCALE, ESTIMATE_BOUND, GAIN_BOUND, SE_BOUND, SE_SCALE
from cfenv.envs.task import Task
from cfenv.formulas.algebra import adjoint, to_real, trace
from cfenv.kernels.observation import normalize

if TYPE_CHECKING:
    from cfenv.envs.episodes import Episodes


class Observer:
    """Turns episodes into observations of one task."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._sizes = {key: entry.size for key, entry in observations.layout(task).items()}
        self._flat, self._compact = observations.is_flat(task), observations.is_compact(task)

    def allocate(self, count: int) -> dict[str, Array]:
        """Room for `count` observations, (count, size) under each key."""
        return {key: np.empty((count, size), np.float32) for key, size in self._sizes.items()}

    def present(self, entries: dict[str, Array]) -> Observation:
        """The entries as the agent gets them: as they are, or joined if the task is flat."""
        return np.concatenate(list(entries.values()), -1) if self._flat else entries

    def one(self, episodes: "Episodes", row: int = 0) -> Observation:
        """One episode's observation."""
        entries = self.allocate(1)
        self.write(entries, episodes, slice(row, row + 1))
        return self.present({key: values[0] for key, values in entries.items()})

    def write(self, out: dict[str, Array], episodes: "Episodes", rows: slice) -> None:
        """Fill `out` with the observations of the episodes `rows`."""
        networks = episodes.networks
        correlation, groups, power = (
            values[rows] for values in (networks.correlation, networks.groups, networks.max_power)
        )
        size = correlation.shape[-1]
        if self._compact:
            traces = trace(correlation)
        else:
            links = correlation.reshape(-1, size, size)
            traces = normalize(out["correlation"].reshape(links.shape), links)
            traces = traces.reshape(correlation.shape[:3])
        gains = _to_decibels(np.maximum(traces / size, 10 ** (-GAIN_BOUND * DECIBEL_SCALE / 10)))
        values = {
            "gain": gains,
            "pilots": groups[:, :, None] == groups[:, None],
            "power": _to_decibels(power),
            "weights": np.log1p(networks.weights[rows]) / math.log(2),
        }
        if self._compact:
            values |= self._summaries(correlation, traces, power, episodes.estimates[rows])
        else:
            pilots = networks.pilot_precoders[rows].view(float) / np.sqrt(power)[..., None, None]
            values["pilot_precoders"] = np.minimum(np.maximum(pilots, -1), 1)
            values["pilot_overhead"] = 1 - networks.data_fraction[rows]
            if "estimates" in out:
                scale = np.sqrt(np.maximum(traces, 1e-300))[..., None, None]
                estimates = episodes.estimates[rows].view(float) / scale
                values["estimates"] = estimates.clip(-ESTIMATE_BOUND, ESTIMATE_BOUND)
        if "last_action" in out:
            values["last_action"] = episodes.last_action[rows]
            values["last_spectral_efficiency"] = np.minimum(
                episodes.last_spectral_efficiency[rows] / SE_SCALE, SE_BOUND
            )
        for key, value in values.items():
            out[key][:] = value.reshape(len(groups), -1)

    def _summaries(
        self, correlation: Array, traces: Array, power: Array, estimates: Array
    ) -> dict[str, Array]:
        """Each UE's Σ_m E{Hᴴ H} / load_m, and Σ_m Ĥᴴ Ĥ / load_m, at unit trace: (B, K, N, N).

        Dividing by what the AP hears in all keeps one near AP from hiding the others.
        """
        _, _, rows, antennas = self._task.shape
        share = 1 / (1 + (traces * power[:, None]).sum(-1) / (rows * antennas))
        mixed = share[:, None].astype(complex) @ correlation.reshape(*share.shape, -1)
        blocks = mixed.reshape(*power.shape, antennas, rows, antennas, rows)
        sums = {"transmit_correlation": np.einsum("bkaici->bkca", blocks)}
        if self._task.receiver == "centralized":
            grams = adjoint(estimates) @ estimates
            sums["estimate_correlation"] = np.einsum("bm,bmkac->bkac", share, grams)
        return {
            key: to_real(matrix) / np.maximum(trace(matrix), 1e-300)[..., None, None]
            for key, matrix in sums.items()
        }


def _to_decibels(values: Array) -> Array:
    return np.log10(values) * (10 / DECIBEL_SCALE)
