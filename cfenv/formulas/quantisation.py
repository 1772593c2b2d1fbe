"""Limited fronthaul: an AP forwards g·z plus noise of covariance g (1 − g) Cov(z).

That is the Gaussian test channel of rate-distortion theory, and g is called the fidelity here.
"""

import math

from cfenv.formulas.algebra import library
from cfenv.support.arrays import Tensor

# The fidelity of no bits. It is lost in rounding, but keeps every slope finite and right.
_LEAST_FIDELITY = 1e-30


def fidelity(bits: Tensor | float, values: int) -> Tensor:
    """g = 1 − 2^(−b / n), for b `bits` that are shared by n complex `values`."""
    return _LEAST_FIDELITY - library(bits).expm1(bits * (-math.log(2) / values))


def usual_shares(gains: Tensor, serving: Tensor | None) -> Tensor:
    """The reference's shares of each AP's bits, (..., M, K), from the links' gains.

    They are in proportion to the square of the link's part in its UE's whole gain.
    """
    served = gains if serving is None else gains * serving
    claims = (served / served.sum(-2)[..., None, :].clip(min=1e-300)) ** 2
    return claims / claims.sum(-1)[..., None].clip(min=1e-300)
