"""The channel models that are drawn from formulas."""

import math
from collections.abc import Sequence

import numpy as np

from cfenv.channels.base import ChannelModel, Drops, Sites
from cfenv.channels.batch import NetworkBatch
from cfenv.formulas.arrays import Geometry, bessel_series, lines_of_sight, scattered_links
from cfenv.kernels import arrays as compiled
from cfenv.kernels.forms import form_of
from cfenv.kernels.jit import uses_kernels
from cfenv.support.arrays import Array
from cfenv.support.registry import register
from cfenv.support.validation import check_shapes

# So many random numbers stay in the processor's cache until they are used.
_DRAWN_AT_ONCE = 160_000


@register
class Weichselberger(ChannelModel):
    """Random powers flow from each of a link's transmit directions to each receive direction."""

    name = "weichselberger"
    ignored_fields = "angular_spread", "scenes"
    separable = False

    def draw_into(
        self, batch: NetworkBatch, rows: Array, drops: Sequence[Sites], backend: str
    ) -> Array:
        drops = Drops.of(drops)
        scenario, gains = drops.scenario, np.array(drops.gains, float, order="C")
        num_aps, num_ues, ap_antennas, ue_antennas = scenario.shape
        links, compose = num_aps * num_ues, form_of("drawing", backend).link_correlations
        out = batch.correlation.reshape(len(batch), links, *batch.correlation.shape[3:])
        split = links * (1 + ap_antennas * ue_antennas)
        size = split + 2 * links * (ap_antennas**2 + ue_antennas**2)
        draws = np.empty((min(len(rows), max(1, _DRAWN_AT_ONCE // size)), size))
        constants = ap_antennas, scenario.dominant_share, self.separable
        for start in range(0, len(rows), len(draws)):
            part = slice(start, start + len(draws))
            for own, rng in zip(draws, drops.generators[part], strict=False):
                if scenario.bases == "paper":
                    rng.random(out=own)
                else:
                    rng.random(out=own[:split])
                    rng.standard_normal(out=own[split:])
            compose(
                out,
                rows[part],
                gains[part].reshape(-1, links),
                draws[: len(rows[part])],
                *constants,
            )
        return gains


@register
class Kronecker(Weichselberger):
    """Keeps only the total power of each transmit and each receive direction."""

    name = "kronecker"
    separable = True


@register
class Independent(ChannelModel):
    """Every pair of antennas fades by itself, so no direction is better than another."""

    name = "iid"
    ignored_fields = "angular_spread", "scenes", "bases", "dominant_share"

    def draw_into(
        self, batch: NetworkBatch, rows: Array, drops: Sequence[Sites], backend: str
    ) -> Array:
        gains = Drops.of(drops).gains
        batch.correlation[rows] = gains[..., None, None] * np.eye(batch.correlation.shape[-1])
        return gains


@register
class LocalScattering(ChannelModel):
    """Waves come from around the straight line between the AP and the UE, at both ends."""

    name = "local-scattering"
    ignored_fields = "scenes", "bases", "dominant_share"

    def draw_into(
        self, batch: NetworkBatch, rows: Array, drops: Sequence[Sites], backend: str
    ) -> Array:
        for row, sites in zip(rows, drops, strict=True):
            (geometry, gains), out = _checked(batch, sites, sites.gains), batch.correlation[row]
            spread, antennas = math.radians(sites.scenario.angular_spread), batch.shape[2:]
            if uses_kernels(backend):
                terms = [bessel_series(count, spread) for count in antennas]
                links = out.reshape(-1, *out.shape[2:])
                compiled.scattered_links(links, geometry[:], gains, *terms)
            else:
                out[:] = scattered_links(geometry, gains, *antennas, spread)
        return Drops.of(drops).gains


def add_lines_of_sight(
    batch: NetworkBatch, row: int, sites: Sites, gains: Array, backend: str = "compiled"
) -> None:
    """Move a share of each link's power, `gains` (M, K), into its `lines_of_sight`."""
    geometry, gains = _checked(batch, sites, gains)
    correlation, steady = batch.correlation[row], batch.line_of_sight[row]
    factor = sites.scenario.rician_factor_db, sites.scenario.rician_decay_db
    if uses_kernels(backend):
        compiled.split_off_lines_of_sight(correlation, steady, geometry[:], gains, *factor)
    else:
        steady[:], left = lines_of_sight(geometry, gains, *batch.shape[2:], *factor)
        correlation *= left[..., None, None]


def _checked(batch: NetworkBatch, sites: Sites, gains: Array) -> tuple[Geometry, Array]:
    geometry, links = sites.geometry(), batch.shape[:2]
    arrays = {"gains": (gains, links), "heights": (geometry.heights, links)}
    check_shapes(arrays | {"positions": (geometry.positions, (sum(links), 2))})
    return geometry, np.array(gains, float, order="C")
