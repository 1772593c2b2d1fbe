"""Drawing networks: the order in which random numbers are taken, and what each becomes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cfenv.channels import ChannelModel, Sites
from cfenv.channels.base import Drops
from cfenv.channels.batch import NetworkBatch
from cfenv.channels.models import add_lines_of_sight
from cfenv.channels.network import check_gains, no_precoding
from cfenv.formulas import drawing as readable
from cfenv.kernels.forms import form_of
from cfenv.support.arrays import Array
from cfenv.support.validation import check_shapes, finite_array

if TYPE_CHECKING:
    from cfenv.channels.scenario import Scenario


def draw_networks(
    scenario: "Scenario",
    generators: Sequence[np.random.Generator],
    batch: NetworkBatch,
    rows: Array,
    *,
    positions: Array | None = None,
    gains: Array | None = None,
    heights: Array | None = None,
    backend: str = "compiled",
) -> None:
    """Draw one network from each generator into the `rows` of `batch`.

    Given `positions`, (B, M + K, 2), or `gains`, (B, M, K), replace the drawn ones, and
    `heights`, (B, M, K), of each AP over each UE replace the scenario's one difference. Frozen
    suites depend on the order of the draws, so it must not change.
    """
    form = form_of("drawing", backend)
    num_aps, num_ues, _, antennas = scenario.shape
    count, sites = len(rows), num_aps + num_ues
    uniform, normal = np.empty((count, 2 * sites + 2 * num_ues)), np.empty((count, sites))
    for rng, own_uniform, own_normal in zip(generators, uniform, normal, strict=True):
        rng.random(out=own_uniform)
        rng.standard_normal(out=own_normal)

    links = count, num_aps, num_ues
    given = {
        "positions": (positions, (count, sites, 2)),
        "gains": (gains, links),
        "heights": (heights, links),
    }
    check_shapes({name: pair for name, pair in given.items() if pair[0] is not None})
    if batch.shape != scenario.shape:
        raise ValueError(f"batch has M, K, L, N = {batch.shape}: give one of {scenario.shape}")
    if positions is None:
        positions = scenario.area_side * uniform[:, : 2 * sites].reshape(count, sites, 2)
    has_own_gains = gains is not None
    if gains is None:
        gains = _gains(form, positions, normal, scenario)
        if scenario.shadowing == "links":
            draws = np.array([rng.standard_normal(links[1:]) for rng in generators])
            field = readable.shadowing(positions[:, num_aps:], draws, scenario.propagation)
            gains *= np.exp(np.log(10) / 10 * scenario.shadowing_db * field)
    power = _per_ue(scenario.max_power, scenario.power_range, uniform[:, -2 * num_ues : -num_ues])
    check_gains(gains, power)
    batch.positions[rows] = positions
    model: ChannelModel = scenario.fading
    drops: Sequence[Sites] = Drops(scenario, positions, gains, generators)
    if heights is not None:
        drops = [
            _raised(sites, own, has_own_gains) for sites, own in zip(drops, heights, strict=True)
        ]
    gains = model.draw_into(batch, rows, drops, backend)
    if not model.is_built_in:
        gains = finite_array(f"the gains of the channel model {model.name!r}", gains, links, float)
        check_gains(gains, power)
    for i, drop in enumerate(drops if scenario.rician and not model.has_line_of_sight else ()):
        add_lines_of_sight(batch, rows[i], drop, gains[i], backend)
    batch.max_power[rows] = power
    batch.weights[rows] = _per_ue(scenario.weights, scenario.weight_range, uniform[:, -num_ues:])
    if scenario.pilot_rule == "textbook":
        batch.groups[rows] = form.quietest_pilots(gains, scenario.pilot_count)
    else:
        batch.groups[rows] = form.assign_pilots(gains, power, scenario.pilot_count)
    if scenario.clusters != "all":
        batch.serving[rows] = scenario.clusters == "given" or readable.user_centric(
            gains, batch.groups[rows], scenario.pilot_count
        )
    batch.pilot_precoders[rows] = no_precoding(power, antennas)
    batch.coherence_length[rows] = scenario.coherence_length
    batch.data_fraction[rows] = 1 - scenario.pilot_count * antennas / scenario.coherence_length


def _gains(form: Any, positions: Array, normal: Array, scenario: "Scenario") -> Array:
    constants = scenario.propagation
    plain = constants if form is readable else tuple(constants)
    gains = form.link_gains(positions, normal, scenario.num_aps, plain)
    failed = np.isnan(gains[:, -1, -1])
    if failed.any():
        # The kernel has no fallback for a shadowing covariance without a Cholesky factor.
        gains[failed] = readable.link_gains(
            positions[failed], normal[failed], scenario.num_aps, constants
        )
    return gains


def _raised(sites: Sites, heights: Array, keep_gains: bool) -> Sites:
    """The sites with each link's own difference in height. Path loss holds from 1 m."""
    raised = replace(sites, heights=heights)
    loss = (raised.distances.clip(min=1) / sites.distances) ** sites.scenario.path_loss_exponent
    return raised if keep_gains else replace(raised, gains=sites.gains / loss)


def _per_ue(
    fixed: float | tuple[float, ...], bounds: tuple[float, float] | None, uniform: Array
) -> Array:
    if bounds is None:
        return np.full(uniform.shape, fixed, float)
    return bounds[0] + (bounds[1] - bounds[0]) * uniform
