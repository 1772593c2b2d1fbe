"""What a UE makes of its own links. All powers are relative to its limit."""

from typing import NamedTuple

import numpy as np

import cfenv
from cfenv.formulas.algebra import adjoint, squared_norm, to_hermitian
from cfenv.formulas.links import by_blocks, steady_correlation
from cfenv.support.arrays import Array
from cfenv.tasks.radio_entries import from_decibels

# Weaker links add next to nothing to a UE's rate. They still count in its price.
MODELLED_LINKS = 8


class OwnLinks(NamedTuple):
    """Some UEs' views of their M links, of which the T strongest are modelled. U counts the UEs."""

    channel: Array  # R, (U, T, N², L²), in `by_blocks` form and with any line of sight
    estimated: Array  # R̂, likewise, as if the UE had its pilot to itself
    direct: Array  # H̄ᴴ H̄ of any line of sight, (U, T, N, N)
    strongest: Array  # the SNRs of those links, (U, T)
    snr: Array  # those of all links, (U, M)
    shape: Array  # J, the mean L×L shape of the UE's links at their APs, of trace L, (U, L, L)
    harms: Array  # tx(R, I) and tx(R, J) of all links, (2, U, M, N, N)
    purity: Array  # ‖R‖² / tr(R)² of all links, (U, M): 1 for one path
    weights: Array  # the priorities, (U,)


def own_links(own: dict[str, Array], task: cfenv.Task) -> OwnLinks:
    """From UEs' shares of a full observation, each (U, size)."""
    num_aps, _, rows, antennas = task.shape
    size, snr = rows * antennas, from_decibels((own["gain"] + own["power"]).astype(float))
    count = len(snr)
    scattered = to_hermitian(own["correlation"].reshape(count, num_aps, size, size).astype(float))
    steady, whole = np.zeros((count, num_aps, rows, antennas), complex), scattered
    if "line_of_sight" in own:
        steady = own["line_of_sight"].astype(float).view(complex).reshape(steady.shape)
        scattered = scattered * own["scattered_share"][..., None, None]
        whole = scattered + steady_correlation(steady)
    blocks = by_blocks(whole, antennas)
    shape = rows * blocks[:, :, :: antennas + 1].sum(2).mean(1).reshape(count, rows, rows)
    shapes = np.stack([np.broadcast_to(np.eye(rows), shape.shape), shape]).mT.reshape(
        2, count, -1, 1
    )
    harms = (
        (blocks.reshape(count, -1, rows**2) @ shapes).reshape(2, count, num_aps, antennas, -1).mT
    )

    served = snr * own.get("serving", 1)
    best = np.arange(count)[:, None], np.argsort(-served)[:, :MODELLED_LINKS]
    scale = size * served[best][..., None, None]
    links, steady = scale * scattered[best], scale**0.5 * steady[best]
    # The pilot lasts P·N symbols, and each direction has 1 / N of the power.
    estimated = links @ np.linalg.solve(links + np.eye(size) / task.pilot_count, links)
    line = steady_correlation(steady)
    return OwnLinks(
        by_blocks(links + line, antennas),
        by_blocks(estimated + line, antennas),
        adjoint(steady) @ steady,
        snr[best],
        snr,
        shape,
        harms * (size * snr[..., None, None]),
        squared_norm(whole),
        np.exp2(own["weights"][:, 0].astype(float)) - 1,
    )
