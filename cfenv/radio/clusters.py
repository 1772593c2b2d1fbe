"""The rules of Demir, Björnson and Sanguinetti (2021) for pilots and for who serves whom."""

import numpy as np

from cfenv.arrays import Array


def user_centric(gains: Array, groups: Array) -> Array:
    """The mask `serving`, (M, K), from the links' gains, (M, K), and the UEs' pilots, (K,).

    A UE's strongest AP serves it, and each AP also serves its strongest UE on each pilot.
    """
    num_aps, num_ues = gains.shape
    serving = np.zeros(gains.shape, bool)
    on_pilot = groups == np.flatnonzero(np.bincount(groups))[:, None]
    strongest = np.where(on_pilot[:, None], gains, -1).argmax(-1)
    serving[np.arange(num_aps), strongest] = True
    serving[gains.argmax(0), np.arange(num_ues)] = True
    return serving


def quietest_pilots(gains: Array, num_pilots: int) -> Array:
    """Each UE's pilot, (K,), from the links' gains, (M, K).

    The first UEs get one each. Each later UE takes the pilot whose UEs so far have the least total
    gain at its strongest AP.
    """
    pilots = np.arange(gains.shape[1])
    for k, strongest in list(enumerate(gains.argmax(0)))[num_pilots:]:
        pilots[k] = np.bincount(pilots[:k], gains[strongest, :k]).argmin()
    return pilots
