"""Sample correlations from a few noisy soundings, and the statistics that they suggest."""

import numpy as np

from cfenv.formulas.algebra import adjoint, trace
from cfenv.formulas.decompositions import cholesky
from cfenv.support.arrays import Array

# The gains that a link may have, over the soundings' noise. Beyond them, the trace is exact enough.
_GAINS = 10 ** np.arange(-3, 4.01, 0.2)
_SMOOTHING = (1, 2, 3, 2, 1)
# The rest were chosen on training drops of the paper's model and the training cities. The mean
# shape counts as so many soundings, and as each link's own shape differs, its samples count less.
_PRIOR_SOUNDINGS, _TEMPERING = 2.0, 0.6


def sample_correlation(
    correlation: Array, steady: Array | None, noise: Array, count: int, rng: np.random.Generator
) -> Array:
    """The mean of y yᴴ over `count` blocks, (M, K, NL, NL), for y = h + white noise.

    `steady`, (M, K, L, N), is any line of sight, and `noise`, (K,), is the noise's power.
    """
    shape = (*correlation.shape[:3], count)
    white = np.sqrt(0.5) * rng.standard_normal((*shape, 2)).view(complex)[..., 0]
    # The second term outweighs rounding in a strong link of low rank.
    floor = noise + 1e-13 * trace(correlation)
    heard = cholesky(correlation + floor[..., None, None] * np.eye(shape[2])) @ white
    if steady is not None:
        phases = np.exp(2j * np.pi * rng.random((*shape[:2], 1, count)))
        heard = heard + steady.mT.reshape(*shape[:3], 1) * phases
    return heard @ adjoint(heard) / count


def shrink(samples: Array, noise: Array, count: int) -> Array:
    """An estimate of the correlations behind `sample_correlation`'s `samples`, (M, K, NL, NL).

    The network's links together give a mean shape and a distribution of gains. Each link is drawn
    towards its gain times that shape, and the more so in directions that the noise hides.
    """
    size, eye = samples.shape[-1], np.eye(samples.shape[-1])
    links = (samples / noise[:, None, None]).reshape(-1, size, size)
    excess = (trace(links) / size - 1).clip(min=0)
    clarity = excess / (1 + excess) ** 2
    shape, basis = np.linalg.eigh(np.tensordot(clarity, links, 1) - clarity.sum() * eye)
    shape = shape.clip(min=0) + 1
    shape *= size / shape.sum()

    turned = _turn(links, basis)
    gains = _gains(turned.diagonal(0, 1, 2).real, shape, count)
    # Where the trace is known to a tenth, it is finer than the grid of gains.
    is_clear = (excess > _GAINS[-1] / 10) | (excess * (count * size) ** 0.5 > 10 * (1 + excess))
    prior = np.where(is_clear, excess, gains)[:, None] * shape
    above_noise = prior / (1 + prior)
    looks = count * above_noise**2
    # The cap keeps the estimate positive semidefinite.
    trust = np.minimum(looks / (_PRIOR_SOUNDINGS + looks), above_noise)
    root = np.sqrt(trust)
    turned *= root[:, :, None] * root[:, None]
    turned[:, np.arange(size), np.arange(size)] += prior - trust * (1 + prior)
    return _turn(turned, adjoint(basis)).reshape(samples.shape) * noise[:, None, None]


def heard_gains(links: Array, shape: Array, count: int) -> Array:
    """Rough gains, (links,), of samples (links, D, D) over their noise, for a diagonal `shape`."""
    excess = (trace(links) / len(shape) - 1).clip(min=0)
    return np.where(excess > 10, excess, _gains(links.diagonal(0, 1, 2).real, shape, count))


def _turn(links: Array, basis: Array) -> Array:
    """Uᴴ A U for Hermitian A, (links, D, D), as two large products."""
    half = (links.reshape(-1, len(basis)) @ basis).reshape(links.shape)
    return (adjoint(half).reshape(-1, len(basis)) @ basis).reshape(links.shape)


def _gains(powers: Array, shape: Array, count: int) -> Array:
    """Each link's posterior mean gain, from its `powers`, (links, D), along the mean `shape`."""
    expected = 1 + _GAINS[:, None] * shape
    misfit = _TEMPERING * count * (powers @ (1 / expected).T + np.log(expected).sum(1))
    likelihood = np.exp((misfit.min(1, keepdims=True) - misfit).clip(min=-50))
    prior = np.convolve((1 / likelihood.sum(1)) @ likelihood, _SMOOTHING, "same")
    return likelihood @ (prior * _GAINS) / (likelihood @ prior)
