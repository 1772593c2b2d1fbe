"""Ray-traced channels: drops drawn from pools of street-level links in four real cities."""

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cfenv.channels.base import PATH_LOSS_FIELDS, RICIAN_FIELDS, ChannelModel, Drops, Sites
from cfenv.channels.batch import NetworkBatch
from cfenv.kernels.forms import form_of
from cfenv.support import configs
from cfenv.support.arrays import Array
from cfenv.support.files import check_version
from cfenv.support.registry import register

if TYPE_CHECKING:
    from cfenv.channels.scenario import Scenario

FORMAT_VERSION = 1
# No policy may train on these.
TEST_CITIES = frozenset({"munich", "san-francisco"})


class Pool(NamedTuple):
    """The links between a city's A places for APs and U places for UEs, with P paths each."""

    ap_positions: Array  # (A, 3), in metres
    ue_positions: Array  # (U, 3)
    power: Array  # each path's gain, (A, U, P); the first is the direct path, and 0 is none
    # The horizontal part of each path's unit vector, at the AP and at the UE, (A, U, P, 2, 2).
    directions: Array
    gains: Array  # each link's whole gain, (A, U)


@cache
def load_pool(city: str) -> Pool:
    """The pool that ships for a city."""
    path = configs.folder() / "cities" / f"{city}.npz"
    with np.load(path) as file:
        check_version(path, file["format_version"].item(), FORMAT_VERSION)
        loss, directions = file["loss"], file["directions"] / 32767
        power = np.where(loss > 0, 10 ** (loss / -1000.0), 0)
        places = file["ap_positions"].astype(float), file["ue_positions"].astype(float)
    return Pool(*places, power, directions.reshape(*power.shape, 2, 2), power.sum(-1))


@cache
def _heard(city: str) -> Array:
    return load_pool(city).gains > 0


@register
class RayTraced(ChannelModel):
    """Random places in one of the scenario's `scenes`, with every array facing a random way.

    The direct path is the line of sight. The other paths have independent random phases, so their
    powers and directions make the correlation.
    """

    name, has_line_of_sight = "ray-traced", True
    ignored_fields = (
        *("area_side", "wrap_around", "height_difference", *PATH_LOSS_FIELDS),
        *("bases", "dominant_share", "angular_spread", "rician", *RICIAN_FIELDS),
    )

    def check(self, scenario: "Scenario") -> None:
        for city in scenario.scenes:
            places = load_pool(city).gains.shape
            # Some of a city's places for UEs are out of reach of the APs of a drop.
            for name, most in (("num_aps", places[0]), ("num_ues", places[1] // 2)):
                if getattr(scenario, name) > most:
                    raise ValueError(
                        f"{name} is {getattr(scenario, name)}: give at most {most} in {city}"
                    )

    def place(self, scenario: "Scenario", positions: Array) -> str:
        for city in scenario.scenes:
            if (load_pool(city).ap_positions[:, :2] == positions[0]).all(-1).any():
                return city
        return ""

    def draw_into(
        self, batch: NetworkBatch, rows: Array, drops: Sequence[Sites], backend: str
    ) -> Array:
        drops = Drops.of(drops)
        scenario, gains = drops.scenario, np.empty(drops.gains.shape)
        cities = np.array([rng.integers(len(scenario.scenes)) for rng in drops.generators])
        for index, city in enumerate(scenario.scenes):
            if len(own := np.flatnonzero(cities == index)):
                generators = [drops.generators[i] for i in own.tolist()]
                gains[own] = _draw(batch, rows[own], city, generators, scenario.noise_dbm, backend)
        return gains


def _draw(
    batch: NetworkBatch,
    rows: Array,
    city: str,
    generators: Sequence[np.random.Generator],
    noise_dbm: float,
    backend: str,
) -> Array:
    """Draw B drops of a city into `rows`, and give the links' gains over the noise, (B, M, K)."""
    (num_aps, num_ues, _, _), pool = batch.shape, load_pool(city)
    aps, places = np.tile(np.arange(len(pool.gains)), (len(rows), 1)), pool.gains.shape[1]
    uniform = np.empty((len(rows), places + num_aps + num_ues))
    for rng, order, numbers in zip(generators, aps, uniform, strict=True):
        rng.shuffle(order)
        rng.random(out=numbers)
    aps = aps[:, :num_aps].copy()
    # UEs that none of these APs hears come last, and only if there are too few others.
    ues = np.argsort(uniform[:, :places] + ~_heard(city)[aps].any(1))[:, :num_ues].copy()
    axes, noise = (
        np.exp(2j * np.pi * uniform[:, places:, None]).view(float),
        10 ** (noise_dbm / 10 - 3),
    )
    positions = pool.ap_positions[aps], pool.ue_positions[ues]
    batch.positions[rows] = np.concatenate(positions, 1)[..., :2]
    out, paths = (batch.correlation, batch.line_of_sight), (pool.power, pool.directions)
    form_of("arrays", backend).traced_links(*out, rows, paths, aps, ues, axes, noise)
    return pool.gains[aps[..., None], ues[:, None]] / noise
