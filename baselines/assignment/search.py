"""Local searches on the true objective, at fixed precoders."""

from collections.abc import Callable, Iterator

import numpy as np

from cfenv import Problem
from cfenv.receivers.problem import values_under
from cfenv.support.arrays import Array

_LEAST_GAIN, _RESTARTED_SHARE = 1e-9, 0.4


def neighbours(pilots: Array, count: int, ue: int, swaps: bool) -> Array:
    """`pilots`, then with `ue` on each other pilot, then its swaps with later UEs: (A, K)."""
    own = pilots[ue]
    partners = np.flatnonzero(pilots != own) if swaps else np.zeros(0, int)
    partners = partners[partners > ue]
    found = np.tile(pilots, (count + len(partners), 1))
    found[:count, ue] = (own + np.arange(count)) % count
    found[count:, ue] = pilots[partners]
    found[np.arange(count, len(found)), partners] = own
    return found


def search_pilots(
    problem: Problem, precoders: Array, swaps: bool = True, rounds: int = 20
) -> Problem:
    """The problem under the pilots that moves and `swaps` reach, in `rounds` over all UEs."""
    network, unchanged = problem.network, 0
    for step in range(rounds * network.num_ues):
        own = problem.chosen.get("pilots", network.groups)
        tried = neighbours(own, network.num_pilots, step % network.num_ues, swaps)
        values = values_under(problem, precoders, tried)
        if values.max() - values[0] > _LEAST_GAIN * abs(values[0]):
            problem, unchanged = problem.with_choices(pilots=tried[values.argmax()]), 0
        elif (unchanged := unchanged + 1) == network.num_ues:
            break
    return problem


def search_with_restarts(
    problem: Problem, solve: Callable[[Problem], Array], restarts: int
) -> Problem:
    """`search_pilots` under the precoders of `solve`, and again from partly random pilots."""
    rng, network = np.random.default_rng(0), problem.network
    start, precoders, best = problem, solve(problem), -np.inf
    for _ in range(1 + restarts):
        found = search_pilots(start, precoders)
        if (value := found.objective(solved := solve(found))) > best:
            problem, precoders, best = found, solved, value
        random = rng.integers(network.num_pilots, size=network.num_ues)
        stays = rng.random(network.num_ues) > _RESTARTED_SHARE
        start = problem.with_choices(pilots=np.where(stays, problem.network.groups, random))
    return problem


def search_serving(problem: Problem, precoders: Array, rounds: int = 20) -> Problem:
    """The problem under the mask that changes of one link or one AP reach.

    It starts from the best of the problem's own mask, all APs, and each UE's strongest alone.
    """
    gains = problem.network.gains
    starts = [problem.decision(precoders).serving, gains >= 0, gains == gains.max(0)]
    values = [problem.with_choices(serving=each).objective(precoders) for each in starts]
    serving, best = starts[np.argmax(values)].copy(), max(values)
    for _ in range(rounds):
        before = best
        for tried in _changed_masks(serving, gains):
            value = problem.with_choices(serving=tried).objective(precoders)
            if value - best > _LEAST_GAIN * abs(best):
                serving[:], best = tried, value
        if best == before:
            break
    return problem.with_choices(serving=serving)


def _changed_masks(serving: Array, gains: Array) -> Iterator[Array]:
    """Changes of `serving` as it stands: a link switched, a UE handed over, or an AP's UEs."""
    for ap, ue in np.ndindex(serving.shape):
        tried = serving.copy()
        tried[ap, ue] ^= True
        yield tried
        if not serving[ap, ue] and serving[:, ue].any():
            tried = serving.copy()
            tried[[np.where(serving[:, ue], gains[:, ue], np.inf).argmin(), ap], ue] = False, True
            yield tried
    for ap in np.flatnonzero(serving.any(1)):
        tried = serving.copy()
        tried[ap] = False
        left = np.flatnonzero(serving[ap] & ~tried.any(0))
        tried[np.where(np.any(tried, 1, keepdims=True), gains, -1)[:, left].argmax(0), left] = True
        yield tried
