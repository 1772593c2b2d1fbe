"""How much two UEs would disturb each other on one pilot, from their gains alone."""

import numpy as np

from cfenv.support.arrays import Array


def overlaps(gains: Array, exponent: float = 4.0, softness: float = 1.0) -> Array:
    """(x_kᵀ x_l)^exponent, (..., K, K), with zeros on the diagonal, for gains (..., M, K).

    x_k is UE k's share of all that each AP hears, to the power `softness`, at unit length.
    """
    shares = (gains / (1 + gains.sum(-1, keepdims=True))) ** softness
    shares /= np.sqrt((shares**2).sum(-2, keepdims=True)).clip(min=1e-30)
    return (shares.mT @ shares) ** exponent * (1 - np.eye(gains.shape[-1]))
