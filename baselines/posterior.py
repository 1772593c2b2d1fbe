"""What a few soundings say about each link, given the shapes that links have in training drops."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

import cfenv
from cfenv.channels import limits
from cfenv.formulas.algebra import adjoint, squared_norm, to_hermitian, to_real, trace
from cfenv.formulas.links import unstack
from cfenv.formulas.sounding import heard_gains
from cfenv.support.arrays import Array
from cfenv.support.validation import check_memory
from cfenv.tasks.knowledge import sounding_noise

from .families import FAMILIES

_KINDS = "paper", "haar", "city"
# The gains that a link may have, over the soundings' noise. Stronger links count as the last.
_GAINS = 10 ** np.arange(-2, 3.01, 0.25)
# The finer grids: of a weak link's gain, and of a strong one's over what its trace suggests.
_WEAK_GAINS, _AROUND = np.geomspace(3e-3, 40, 28), np.geomspace(0.25, 4, 28)
_SMOOTHING = (1, 2, 3, 4, 3, 2, 1)
# Where APs lie evenly, the share of links above a gain falls as this power of it.
_TAIL = 0.5
# By how many steps of the grid a UE's gains may lie off the network's.
_SHIFTS, _SHIFT_SPREAD = np.arange(-9, 10), 3.5
# Where lines of sight carry less than this share of the links, they are left out.
_RARE = 0.02


class Prior(NamedTuple):
    """The constants of the posterior. `make tune-rules` finds them on validation drops."""

    draws: int = 32  # of networks, for the Bayesian policy
    shapes: int = 1000  # of each kind of channel
    blur: float = 0.01  # the share of each shape that is spread evenly, as no link fits exactly
    tempering: float = 1.0  # what a sounding counts for
    trust: float = 0.2  # the share of an estimate that comes from the soundings themselves
    sharp: float = 300  # in a city, only the trace says what a gain above this is


def check_size(scenario: cfenv.Scenario, prior: Prior) -> None:
    """Refuse a network whose posterior, with a problem on each draw, passes the memory limit."""
    links, size = scenario.num_aps * scenario.num_ues, scenario.ap_antennas * scenario.ue_antennas
    shapes = len(_KINDS) * prior.shapes
    stored = shapes * size**2 * (4 * len(_GAINS) + 40 * size)
    each_draw = 4 * size * (size**2 + 4 * len(_AROUND)) * links
    problem = limits.working_memory(*scenario.shape, -(-scenario.num_ues // scenario.pilot_count))
    check_memory(
        f"the posterior of num_aps={scenario.num_aps} and num_ues={scenario.num_ues}",
        stored + 16 * links * shapes + prior.draws * max(each_draw, problem // 2),
        "use a smaller network or another policy",
    )


class _Shapes(NamedTuple):
    """I shapes of trace D, as real vectors, and what their likelihoods need at each of G gains."""

    vectors: Array  # (I, D²)
    steady_shares: Array  # (I,)
    values: Array  # the eigenvalues, (I, D)
    axes: Array  # u uᴴ for each eigenvector u, (I, D, D²)
    inverses: Array  # (1 + g C)⁻¹ and, last, ln det(1 + g C), (G, D² + 1, I)


@lru_cache(maxsize=4)
def _shapes(rows: int, antennas: int, count: int, blur: float) -> _Shapes:
    links, shares, size = [], [], rows * antennas
    for kind in _KINDS:
        scenario = cfenv.Scenario(**FAMILIES[kind] | {"ap_antennas": rows, "ue_antennas": antennas})
        drops = [scenario.draw(seed) for seed in range(count // 25 + 1)]
        whole = np.concatenate([drop.total_correlation.reshape(-1, size, size) for drop in drops])
        scattered = np.concatenate([trace(drop.correlation).ravel() for drop in drops])
        # The links that matter are each UE's strongest.
        ranks = np.concatenate([(-drop.gains).argsort(0).argsort(0).ravel() for drop in drops])
        kept = np.argsort(np.where(trace(whole) > 0, ranks, np.inf), kind="stable")[:count]
        links.append(size * whole[kept] / trace(whole[kept])[:, None, None])
        shares.append(1 - scattered[kept] / trace(whole[kept]))
    shapes = np.concatenate(links)
    values, bases = np.linalg.eigh((1 - blur) * shapes + blur * np.eye(size))
    inverses = np.empty((len(_GAINS), size**2 + 1, len(shapes)), np.float32)
    for own, gain in zip(inverses, _GAINS, strict=True):
        inverse = (bases / (1 + gain * values[:, None])) @ adjoint(bases)
        own[:-1], own[-1] = (
            to_real(inverse).reshape(len(shapes), -1).T,
            np.log1p(gain * values).sum(1),
        )
    vectors = to_real(shapes).reshape(len(shapes), -1).astype(np.float32)
    axes = to_real(bases.mT[..., None] * adjoint(bases)[..., None, :]).reshape(
        len(shapes), size, -1
    )
    steady = np.concatenate(shares).clip(0, 1)
    return _Shapes(vectors, steady, values.astype(np.float32), axes.astype(np.float32), inverses)


class Posterior:
    """`count` draws of the network behind the `shown` sample correlations of some `soundings`.

    Each link's shapes are drawn at a rough gain, and then its gain under each of those shapes.

    Attributes:
        gains: each link's mean gain over the soundings' noise, (M·K,).
        doubts: the standard deviation of that, over the mean.
    """

    def __init__(self, shown: cfenv.Network, soundings: int, prior: Prior, count: int) -> None:
        size, self._shown, self._trust = shown.correlation.shape[-1], shown, prior.trust
        self._noise = np.tile(sounding_noise(shown.max_power), shown.num_aps)
        self._shapes = _shapes(shown.ap_antennas, shown.ue_antennas, prior.shapes, prior.blur)
        self._count, self._rng = prior.tempering * soundings, np.random.default_rng(0)
        heard = shown.correlation.reshape(-1, size, size) / self._noise[:, None, None]
        self._weights = self._weigh_shapes(heard, heard_gains(heard, np.ones(size), soundings))
        self._picks = _stratified(self._weights, count, self._rng)
        is_city = self._weights[:, -prior.shapes :].sum(1).mean() > 1 / len(_KINDS)
        self._weigh_gains(heard, prior.sharp if is_city else np.inf)
        # The mean of E{h hᴴ | y} over the soundings, which corrects a shape that fits badly.
        self._mean_shape = _matrices(self._weights @ self._shapes.vectors)
        expected = self.gains[:, None, None] * (self._mean_shape + prior.blur * np.eye(size))
        kept = np.eye(size) - np.linalg.inv(np.eye(size) + expected)
        seen = kept @ heard @ kept + kept
        self._seen = size * seen / trace(seen)[:, None, None]

    def mean(self) -> cfenv.Network:
        """The network of each link's mean gain, shape and line of sight."""
        steady_shares = self._weights @ self._shapes.steady_shares
        return self._network(self.gains, self._mean_shape, steady_shares)

    def draws(self) -> list[cfenv.Network]:
        """The networks. Each link's draws cover its posterior evenly."""
        levels = _levels(len(self._picks), self._picks.shape[1], self._rng)[..., None]
        places = (self._odds.cumsum(-1)[..., :-1] < levels).sum(-1)
        gains, shapes = np.take_along_axis(self._grid, places, 1), self._shapes
        return [
            self._network(gain, _matrices(shapes.vectors[pick]), shapes.steady_shares[pick])
            for pick, gain in zip(self._picks.T, gains.T, strict=True)
        ]

    def _weigh_shapes(self, heard: Array, gains: Array) -> Array:
        """Each link's posterior over the shapes, (links, I). All links say which kind is likely."""
        places = abs(np.log(gains[:, None] / _GAINS)).argmin(1)
        scaled = to_real(heard).reshape(len(heard), -1) * np.minimum(_GAINS[-1] / gains, 1)[:, None]
        rows = np.concatenate([scaled, np.ones((len(heard), 1))], 1, dtype=np.float32)
        misfit = np.empty((len(heard), len(self._shapes.vectors)), np.float32)
        for place in np.unique(places):
            misfit[places == place] = rows[places == place] @ self._shapes.inverses[place]
        misfit -= misfit.min(1, keepdims=True)
        odds = np.exp(np.minimum(misfit, 40 / self._count) * np.float32(-self._count))
        odds = odds.reshape(len(heard), len(_KINDS), -1)
        by_kind, kinds = odds.sum(-1), np.ones(len(_KINDS), np.float32)
        for _ in range(8):
            kinds = kinds * (by_kind / (by_kind @ kinds)[:, None]).mean(0) + np.float32(1e-4)
        odds *= (kinds / (by_kind @ kinds)[:, None])[..., None]
        return odds.reshape(len(heard), -1)

    def _weigh_gains(self, heard: Array, sharp: float) -> None:
        """Each link's posterior over a grid of gains under each drawn shape, (links, count, G)."""
        flat = to_real(heard).reshape(len(heard), 1, -1, 1).astype(np.float32)
        powers = (self._shapes.axes[self._picks] @ flat)[..., 0]
        excess = (trace(heard) / heard.shape[-1] - 1)[:, None]
        # A grid of its own keeps a strong link's resolution. All others share one, and its prior.
        is_strong = excess > 10
        self._grid = np.where(is_strong, excess * _AROUND, _WEAK_GAINS)
        values = self._shapes.values[self._picks][:, :, None]
        expected = 1 + self._grid.astype(np.float32)[:, None, :, None] * values
        misfit = ((1 / expected) @ powers[..., None])[..., 0] + np.log(expected) @ (
            0 * powers[0, 0] + 1
        )
        # Soundings of such a link show that no stored shape is quite its own, and that would bias
        # the gain. Their trace is about Gamma distributed, whichever way the shape points.
        ranks = values.sum(-1) ** 2 / (values**2).sum(-1)
        by_trace = (ranks * (1 / _AROUND + np.log(_AROUND))).astype(np.float32)
        misfit = np.where((is_strong & (excess > sharp))[..., None], by_trace, misfit)
        odds = np.exp(self._count * (misfit.min(-1, keepdims=True) - misfit).clip(min=-20))
        places = np.searchsorted(_WEAK_GAINS[:-1], excess)
        pooled = np.where(is_strong, places == np.arange(len(_WEAK_GAINS)), odds.mean(1))
        usual = _priors_by_ue(pooled.reshape(*self._shown.shape[:2], -1))
        odds = (
            odds
            * np.where(is_strong, _AROUND**-_TAIL, np.tile(usual, (self._shown.num_aps, 1)))[
                :, None
            ]
        )
        self._odds = odds / odds.sum(-1, keepdims=True)
        marginal = self._odds.mean(1)
        self.gains = (marginal * self._grid).sum(1)
        self.doubts = np.sqrt((marginal * (self._grid / self.gains[:, None] - 1) ** 2).sum(1))

    @cached_property
    def _paths(self) -> Array:
        """The direction of any line of sight, (links, D): the strongest that was seen."""
        columns = self._seen.diagonal(0, 1, 2).real.argmax(1)
        paths = self._seen[np.arange(len(columns)), :, columns, None]
        for _ in range(3):
            paths = self._seen @ paths
        return paths[..., 0] / squared_norm(paths)[:, None] ** 0.5

    def _network(self, gains: Array, shapes: Array, steady_shares: Array) -> cfenv.Network:
        shown, powers, size = self._shown, gains * self._noise, shapes.shape[-1]
        shapes = (1 - self._trust) * shapes + self._trust * self._seen + 1e-6 * np.eye(size)
        line = None
        if steady_shares.mean() > _RARE:
            line = np.sqrt(powers * steady_shares * size)[:, None] * self._paths
            line = np.ascontiguousarray(unstack(line, shown.ue_antennas)).reshape(shown.shape)
            powers = powers * (1 - steady_shares)
        links = (powers[:, None, None] * shapes).reshape(shown.correlation.shape)
        return shown.changed(correlation=links, line_of_sight=line)


def _priors_by_ue(likelihoods: Array) -> Array:
    """Each UE's distribution of gains, (K, G), from the `likelihoods` of all links', (M, K, G).

    It is the network's, moved up or down, as obstacles near a UE weaken all of its links.
    """
    flat, size = likelihoods.reshape(-1, likelihoods.shape[-1]), likelihoods.shape[-1]
    usual = _WEAK_GAINS**-_TAIL
    for _ in range(3):
        usual = usual * ((1 / (flat @ usual)) @ flat)
        usual[:-1] = np.convolve(np.pad(usual[:-1], 3, "edge"), _SMOOTHING, "valid") / 16 + 1e-2
    above = usual[::-1].cumsum()[::-1] / usual.sum()
    steps, ratio = np.arange(size) - _SHIFTS[:, None], _WEAK_GAINS[1] / _WEAK_GAINS[0]
    moved = above[steps.clip(0, size - 1)] * ratio ** (-_TAIL * (steps - size + 1).clip(min=0))
    moved[:, 0] = 1
    priors = -np.diff(moved, append=0) + 1e-9
    scores = np.log(likelihoods @ priors.T).sum(0) - (_SHIFTS / _SHIFT_SPREAD) ** 2 / 2
    odds = np.exp(scores - scores.max(1, keepdims=True))
    return odds @ priors


def _matrices(vectors: Array) -> Array:
    size = round(vectors.shape[-1] ** 0.5)
    return to_hermitian(vectors.astype(float).reshape(-1, size, size))


def _levels(rows: int, count: int, rng: np.random.Generator) -> Array:
    """For each row, the middles of `count` quantiles in a random order."""
    return rng.permuted(np.tile(np.arange(count) + 0.5, (rows, 1)), axis=1) / count


def _stratified(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` draws from each row's distribution, (rows, count)."""
    pairs = zip(weights.cumsum(1), _levels(len(weights), count, rng), strict=True)
    return np.array([sums.searchsorted(np.float32(own * sums[-1])) for sums, own in pairs])
