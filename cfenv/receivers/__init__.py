"""The receivers, each of which turns a network into a precoding problem."""

import numpy as np
from numpy.typing import ArrayLike

from cfenv import parts
from cfenv.kernels.jit import uses_kernels
from cfenv.objectives import Objective
from cfenv.radio.network import Network
from cfenv.receivers.base import Receiver
from cfenv.receivers.centralized import CentralizedMmse
from cfenv.receivers.lsfd import LocalMmse, MaximumRatio, SampledMaximumRatio
from cfenv.receivers.problem import Problem, QuadraticModel
from cfenv.receivers.remaking import Remaker, replayable
from cfenv.support.arrays import Seed
from cfenv.support.validation import finite_array, unknown, whole_number

__all__ = [
    "RECEIVERS",
    "SAMPLED",
    "CentralizedMmse",
    "LocalMmse",
    "MaximumRatio",
    "Problem",
    "QuadraticModel",
    "Receiver",
    "make_problem",
]

# The names of the built-in receivers. `cfenv.parts.names("receivers")` adds everyone else's.
SAMPLED = (LocalMmse.name, SampledMaximumRatio.name)
RECEIVERS = (MaximumRatio.name, *SAMPLED, CentralizedMmse.name)


def make_problem(
    network: Network,
    receiver: str | Receiver | type[Receiver] = "lsfd-mr",
    *,
    samples: int = 256,
    seed: Seed = None,
    estimates: ArrayLike | None = None,
    backend: str = "compiled",
    objective: str | Objective | type[Objective] = "sum",
    fronthaul_bits: float | None = None,
    **misspelt: object,
) -> Problem:
    """The problem of choosing precoders for `network` under one receiver.

    Args:
        network: the links, pilots and power limits.
        receiver: "lsfd-mr" (exact), "lsfd-lmmse", "lsfd-mr-monte-carlo", "centralized", or yours.
        samples: how many coherence blocks a sampled receiver averages over.
        seed: fixes those blocks, or the centralized receiver's one block.
        estimates: the centralized receiver's channel estimates, (M, K, L, N), in place of a draw.
        backend: "compiled", or "numpy" for the readable formulas.
        objective: what `Problem.objective` makes of the UEs' SE.
        fronthaul_bits: the bits that each AP may forward for each symbol; no limit by default.

    Returns:
        The map from precoders, (K, N, N), to each UE's spectral efficiency.
    """
    for name in misspelt:
        known: tuple[str, ...] = (
            "receiver",
            "samples",
            "seed",
            "estimates",
            "backend",
            "objective",
        )
        known += ("fronthaul_bits",)
        raise unknown("argument", name, known)
    if not isinstance(network, Network):
        raise ValueError(f"network is a {type(network).__name__}: give a cfenv.Network")
    name = parts.hold("receivers", receiver)
    part: Receiver = name.part
    backend = "compiled" if uses_kernels(backend) else "numpy"
    if estimates is not None and not part.sees_a_block:
        raise ValueError(f"estimates were given, but {part.name!r} uses none: choose 'centralized'")
    for feature in network.features:
        part.require(feature)
    if part.is_sampled:
        samples = whole_number("samples", samples, 1)
    block = None
    if estimates is not None:
        block = finite_array("estimates", estimates, network.shape, complex).copy()
    if seed is None and (part.is_sampled or part.sees_a_block):
        seed = np.random.default_rng()
    remake = Remaker(make_problem, samples, replayable(seed), backend, block is None)
    problem = part.problem(network, samples, seed, block, backend)
    problem.receiver = name if name == part.name else parts.PartName(part.name, part)
    problem.goal, problem.remake = parts.find("objectives", objective), remake
    return problem if fronthaul_bits is None else problem.limited_to(fronthaul_bits)
