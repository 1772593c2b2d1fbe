"""What `team-net`'s controller adds to the UEs' own views: an estimate of the whole network."""

from collections.abc import Sequence

import numpy as np

import cfenv
from cfenv.arrays import Array
from cfenv.envs.radio_entries import DECIBEL_SCALE
from cfenv.envs.still import SE_SCALE
from cfenv.formulas.actions import decode_data
from cfenv.formulas.algebra import to_real, trace
from cfenv.simple.one_ue import OwnView
from cfenv_baselines import local

from ..scheduler.features import disturbances

# A rate under this share of the solo rate says little about the estimate's error.
_TELLING = 0.05


def own_links(network: cfenv.Network) -> dict[str, Array]:
    """The entries, each (K, size), in which a "local" task would show each UE these links."""
    (num_aps, num_ues, rows, antennas), gains = network.shape, network.gains.clip(min=1e-20)
    blocks = network.total_correlation.reshape(num_aps, num_ues, antennas, rows, antennas, rows)
    summed = np.einsum("mk,mkaici->kca", gains**-0.5, blocks)
    directions = to_real(summed).reshape(num_ues, -1) / trace(summed)[:, None].clip(min=1e-300)
    entries = {"gain": 10 * np.log10(gains.T) / DECIBEL_SCALE, "transmit_correlation": directions}
    return {key: values.astype(np.float32) for key, values in entries.items()}


class Controller:
    """Forecasts the SE of the UEs' intentions, in one episode on each of B known `problems`.

    It corrects each UE's forecasts by how the earlier ones came true.

    Attributes:
        links: `own_links` of each problem, (B, K, size).
        edges: how the UEs disturb each other, (B, relations, K, K).
    """

    def __init__(self, problems: Sequence[cfenv.Problem], task: cfenv.Task) -> None:
        self._problems, self._task = problems, task
        networks = [problem.network for problem in problems]
        each = list(map(own_links, networks))
        self.links = {key: np.array([entries[key] for entries in each]) for key in each[0]}
        gains, self._power, groups = (
            np.array([getattr(network, name) for network in networks])
            for name in ("gains", "max_power", "groups")
        )
        snr = (gains * self._power[:, None]).astype(np.float32)
        self.edges = disturbances(snr, groups[:, None] == groups[..., None])
        self._expected, self._error, self._evidence = np.zeros((3, *self._power.shape))

    def nodes(self, shares: dict[str, Array], view: OwnView, scores: Array) -> Array:
        """Each UE's observation and the forecast for its first `scores`, (B, K, features)."""
        traffic = cfenv.traffic_from_observation(shares, self._task)
        solo, remaining, slots = (
            each[..., 0]
            for each in (traffic.solo_rate + 1e-9, traffic.remaining, traffic.slots_left)
        )
        last = SE_SCALE * shares["last_spectral_efficiency"][..., 0]
        is_telling = (self._expected > _TELLING * solo) & (last > 0)
        surprise = np.log((last + 1e-9) / (self._expected + 1e-9)).clip(-1, 1) - self._error
        self._evidence += is_telling
        self._error += is_telling * surprise / np.minimum(self._evidence + 0.3, 2.5)

        self._has_frame = remaining > 0
        sends = self._has_frame & (scores[..., 3] <= 0)
        shapes = local.shapes_of(view, scores) * np.sqrt(self._power)[..., None, None]
        forecast = self._efficiency(shapes) * np.exp(self._error)
        spare = sends * np.log((forecast * np.maximum(slots, 1) + 1e-6) / (remaining + 1e-6))
        columns = [
            sends,
            sends * np.exp(scores[..., 0].clip(max=0) / 2),
            self._has_frame * scores[..., 0].clip(-6, 2) / 2,
            self._has_frame * 2 * scores[..., 3].clip(-1, 1),
            2 * forecast / solo,
            spare.clip(-2, 2),
            np.tanh(4 * spare),
            np.tanh(6 * spare) * (slots == 1),
            3 * self._error,
            1 / (1 + self._evidence),
        ]
        return np.concatenate([view.observation, np.stack(columns, -1)], -1, dtype=np.float32)

    def expect(self, actions: Array) -> None:
        """Note the UEs' ordinary `actions`, (B, K, N²), to compare with what they bring."""
        numbers = actions.reshape(*self._power.shape, self._task.ue_antennas, -1).astype(float)
        self._expected = self._efficiency(decode_data(numbers, self._power))

    def _efficiency(self, precoders: Array) -> Array:
        sent = precoders * self._has_frame[..., None, None]
        pairs = zip(self._problems, sent, strict=True)
        return np.array([problem.spectral_efficiency(own) for problem, own in pairs])
