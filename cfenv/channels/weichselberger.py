"""The paper's channel models, whose directions are random rather than taken from the map."""

from collections.abc import Sequence

import numpy as np

from cfenv.channels.base import ChannelModel, Sites
from cfenv.channels.batch import NetworkBatch
from cfenv.kernels.forms import form_of
from cfenv.support.arrays import Array
from cfenv.support.registry import register


@register
class Weichselberger(ChannelModel):
    """Random powers flow from each of a link's transmit directions to each receive direction."""

    name = "weichselberger"
    ignored_fields = "angular_spread", "scenes"
    separable = False

    def draw_into(
        self, batch: NetworkBatch, rows: Array, drops: Sequence[Sites], backend: str
    ) -> Array:
        scenario, gains = drops[0].scenario, np.array([sites.gains for sites in drops])
        num_aps, num_ues, ap_antennas, ue_antennas = scenario.shape
        links = len(rows), num_aps * num_ues
        coupling = np.empty((*links, 1 + ap_antennas * ue_antennas))
        bases = np.empty((*links, 2 * (ap_antennas**2 + ue_antennas**2)))
        for i, sites in enumerate(drops):
            rng = sites.rng
            rng.random(out=coupling[i])
            (rng.random if scenario.bases == "paper" else rng.standard_normal)(out=bases[i])
        form_of("drawing", backend).link_correlations(
            batch.correlation.reshape(len(batch), links[1], *batch.correlation.shape[3:]),
            rows,
            gains.reshape(links),
            coupling,
            bases,
            ap_antennas,
            scenario.dominant_share,
            self.separable,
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
        gains = np.array([sites.gains for sites in drops])
        batch.correlation[rows] = gains[..., None, None] * np.eye(batch.correlation.shape[-1])
        return gains
