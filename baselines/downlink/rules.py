"""Rules that need no optimiser."""

from cfenv import Network
from cfenv.downlink.formulas import Gains, heard
from cfenv.downlink.powers import served
from cfenv.formulas.algebra import library
from cfenv.support.arrays import Array, Tensor

# WMMSE's start, which is part of the reference and so is never tuned again.
START_EXPONENT = 1.25
_FAINT = 1e-20


def fractional(network: Network, ap_power: float, exponent: float = START_EXPONENT) -> Array:
    """Each AP shares all its power in proportion to a power of its links' gains.

    Args:
        network: the links, and which of them are served.
        ap_power: each AP's limit, in watts.
        exponent: 0 gives the equal split, and more favours the strong links.

    Returns:
        The powers, (M, K), in watts.
    """
    return ap_power * gain_shares(network.gains, served(network), exponent)


def gain_shares(gains: Array, serving: Array, exponent: float) -> Array:
    """The shares of `fractional`, (..., M, K)."""
    shares = serving * gains.clip(min=_FAINT) ** exponent
    return shares / shares.sum(-1, keepdims=True).clip(min=1e-300)


def balanced(gains: Gains, shares: Tensor, weights: Tensor, steps: int) -> Tensor:
    """The `shares` of the APs' power, (..., M, K), with each UE's scaled towards equal SE / weight.

    The busiest AP ends at its limit. The `gains` are those of shares, and not of watts.
    """
    xp, counted = library(shares), weights > 0
    signal, interference, _ = heard(gains, (shares + _FAINT) ** 0.5)
    signal, scales = signal + _FAINT, xp.ones_like(signal)
    for _ in range(steps):
        noise = (scales[..., None, :] @ interference)[..., 0, :] + 1
        reached = xp.log1p(scales * signal / noise) / weights.clip(min=_FAINT)
        level = xp.amin(xp.where(counted, reached, xp.inf), -1)[..., None].clip(_FAINT, 1e6)
        scales = xp.expm1(weights * level) * noise / signal
        scales = scales / xp.amax(shares @ scales[..., None], -2).clip(min=_FAINT)
    return shares * scales[..., None, :]


def in_shares(gains: Gains, ap_power: float) -> Gains:
    """The gains for amplitudes that are 1 at an AP's limit."""
    return Gains(gains.mean * ap_power**0.5, gains.variance * ap_power)
