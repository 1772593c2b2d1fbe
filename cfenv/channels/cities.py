"""Ray-traced channels: drops drawn from pools of street-level links in four real cities."""

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cfenv.channels.base import PATH_LOSS_FIELDS, RICIAN_FIELDS, ChannelModel, Sites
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
        pairs = zip(rows, drops, strict=True)
        return np.array([_draw(batch, row, sites, backend) for row, sites in pairs])


def _draw(batch: NetworkBatch, row: int, sites: Sites, backend: str) -> Array:
    """Draw one drop into `row`, and give its links' gains relative to the noise, (M, K)."""
    scenario, rng = sites.scenario, sites.rng
    num_aps, num_ues, _, _ = batch.shape
    pool = load_pool(city := scenario.scenes[rng.integers(len(scenario.scenes))])
    aps = rng.permutation(len(pool.ap_positions))[:num_aps]
    # UEs that none of these APs hears come last, and only if there are too few others.
    ues = np.argsort(rng.random(len(pool.ue_positions)) + ~_heard(city)[aps].any(0))[:num_ues]
    facing = rng.uniform(0, 2 * np.pi, num_aps + num_ues)
    axes, noise = np.exp(1j * facing)[:, None].view(float), 10 ** (scenario.noise_dbm / 10 - 3)
    batch.positions[row] = np.concatenate([pool.ap_positions[aps], pool.ue_positions[ues]])[:, :2]
    out, paths = (batch.correlation[row], batch.line_of_sight[row]), (pool.power, pool.directions)
    form_of("arrays", backend).traced_links(*out, paths, aps, ues, axes, noise)
    return pool.gains[aps[:, None], ues] / noise
