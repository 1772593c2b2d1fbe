"""The receivers, each of which turns a network into a precoding problem."""

from typing import Any

from numpy.typing import ArrayLike

from cfenv.arrays import Seed
from cfenv.radio.network import Network
from cfenv.radio.scenario import generator
from cfenv.receivers import compiled, readable
from cfenv.receivers.problem import Problem, QuadraticModel
from cfenv.receivers.sampling import Noise, white_noise
from cfenv.validation import finite_array, unknown, whole_number

__all__ = ["RECEIVERS", "SAMPLED", "Problem", "QuadraticModel", "make_problem"]

SAMPLED = ("lsfd-lmmse", "lsfd-mr-monte-carlo")
RECEIVERS = ("lsfd-mr", *SAMPLED, "centralized")


def make_problem(
    network: Network,
    receiver: str = "lsfd-mr",
    *,
    samples: int = 256,
    seed: Seed = None,
    estimates: ArrayLike | None = None,
    backend: str = "compiled",
    **misspelt: object,
) -> Problem:
    """The problem of choosing precoders for `network` under one receiver.

    Args:
        receiver: "lsfd-mr" (exact), "lsfd-lmmse", "lsfd-mr-monte-carlo" or "centralized".
        samples: how many coherence blocks the two sampled receivers average over.
        seed: fixes those blocks, or the centralized receiver's one block.
        estimates: the centralized receiver's channel estimates, (M, K, L, N), in place of a draw.
        backend: "compiled", or "numpy" for the readable formulas.
    """
    for name in misspelt:
        raise unknown("argument", name, ("receiver", "samples", "seed", "estimates", "backend"))
    if not isinstance(network, Network):
        raise ValueError(f"network is a {type(network).__name__}: give a cfenv.Network")
    if receiver not in RECEIVERS:
        raise unknown("receiver", receiver, RECEIVERS)
    if backend not in ("compiled", "numpy"):
        raise unknown("backend", backend, ("compiled", "numpy"))
    if estimates is not None and receiver != "centralized":
        raise ValueError(f"estimates were given, but {receiver!r} uses none: choose 'centralized'")

    form: Any = compiled if backend == "compiled" else readable
    if receiver == "lsfd-mr":
        return form.MaximumRatio(network)
    if receiver in SAMPLED:
        noise = Noise(network, whole_number("samples", samples, 1), seed)
        return form.Sampled(network, receiver, noise)
    statistics = form.estimate(network)
    if estimates is None:
        block = form.sample_block(network, statistics, white_noise(network, 1, generator(seed)))
    else:
        block = finite_array("estimates", estimates, network.shape, complex).copy()
    return form.Centralized(network, statistics, block)
