"""Rules for pilots and for who serves whom, from one network's gains."""

import numpy as np

from cfenv.formulas import drawing
from cfenv.support.arrays import Array


def user_centric(gains: Array, groups: Array) -> Array:
    """`cfenv.formulas.drawing.user_centric` for one network's gains, (M, K), and pilots, (K,)."""
    return drawing.user_centric(gains[None], groups[None], int(groups.max()) + 1)[0]


def quietest_pilots(gains: Array, num_pilots: int) -> Array:
    """`cfenv.formulas.drawing.quietest_pilots` for one network's gains, (M, K)."""
    return drawing.quietest_pilots(gains[None], num_pilots)[0]


def overlaps(gains: Array, exponent: float = 4.0, softness: float = 1.0) -> Array:
    """(x_kᵀ x_l)^exponent, (..., K, K), with zeros on the diagonal, for gains (..., M, K).

    x_k is UE k's share of all that each AP hears, to the power `softness`, at unit length.
    """
    shares = (gains / (1 + gains.sum(-1, keepdims=True))) ** softness
    shares /= np.sqrt((shares**2).sum(-2, keepdims=True)).clip(min=1e-30)
    return (shares.mT @ shares) ** exponent * (1 - np.eye(gains.shape[-1]))
