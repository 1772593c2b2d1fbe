"""What the general precoder reads of some networks of one size.

Hermitian matrices are flat and in real form, Re H + Im H, where inner products are plain sums. A
link is then a real matrix (N², L²): from the left it turns a UE's transmit covariance into what the
AP receives, and from the right it turns a weight at the AP into a price of the UE's directions.
All links are scaled by their UE's power limit, so a precoder's norm is at most 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import cfenv
from cfenv.channels.batch import stacked_field
from cfenv.formulas.algebra import adjoint, constant, to_real, trace
from cfenv.formulas.links import steady_correlation
from cfenv.objectives import MaxMin, ProportionalFair, WeightedSum
from cfenv.support.arrays import Array, Tensor

from ..graph.inputs import joint_view

OBJECTIVES = (WeightedSum.name, ProportionalFair.name, MaxMin.name)
# How the receiver meets interference: not at all, at each AP, or over all APs together.
STYLES = ("plain", "local", "joint")


class Inputs(NamedTuple):
    """B networks."""

    known: Tensor  # the part of each link that the APs estimate, (B, K, M, N², L²)
    unknown: Tensor  # the estimation error, likewise
    direct: Tensor  # H̄ᴴ H̄ of the line of sight, (B, K, M, N²)
    serving: Tensor  # (B, K, M)
    partners: Tensor  # (B, K, K): 1 for the other UEs on a UE's pilot
    weights: Tensor  # μ over its mean, (B, K)
    joint_view: Tensor  # (B, K, 2, N²): see `joint_view`; zero unless the style is "joint"
    style: int  # the index in STYLES
    objective: int  # the index in OBJECTIVES


def style_of(receiver: cfenv.Receiver) -> int:
    """The index in STYLES of a built-in receiver."""
    if receiver.sees_a_block:
        return STYLES.index("joint")
    return STYLES.index("local" if getattr(receiver, "suppresses_interference", False) else "plain")


def read_inputs(
    networks: Sequence[cfenv.Network], estimates: Array | None, task: cfenv.Task, like: Tensor
) -> Inputs:
    """The inputs for B `networks`, and for their blocks' `estimates`, (B, M, K, L, N), if any.

    They have the library and the precision of `like`.
    """
    _, num_ues, _, antennas = networks[0].shape
    power = np.array([network.max_power for network in networks])[:, None, :, None, None]
    estimated = np.array([cfenv.estimate_covariance(network) for network in networks])
    error = np.array([network.correlation for network in networks]) - estimated
    steady = stacked_field(networks, "line_of_sight") if estimates is None else estimates
    direct = np.zeros((*error.shape[:3], antennas, antennas))
    if steady is not None:
        estimated = steady_correlation(steady) + (estimated if estimates is None else 0)
        direct = to_real(adjoint(steady) @ steady) * power
    known, unknown = (_as_map(each * power, antennas) for each in (estimated, error))
    serving = stacked_field(networks, "serving")
    groups, weights = (
        np.array([getattr(n, name) for n in networks]) for name in ("groups", "weights")
    )
    view = np.zeros((len(networks), num_ues, 2, antennas**2))
    if estimates is not None:
        errors = (trace(error) * power[..., 0, 0]).sum(-1)
        view = block_view(estimates, power[:, 0, :, 0, 0], errors)
    arrays = (
        direct.reshape(*direct.shape[:3], -1).swapaxes(1, 2),
        np.ones(known.shape[:3]) if serving is None else serving.swapaxes(1, 2),
        (groups[:, :, None] == groups[:, None]) - np.eye(num_ues),
        weights / weights.mean(-1, keepdims=True).clip(min=1e-30),
        view,
    )
    known, unknown, direct, served, partners, weights, joint = (
        constant(np.ascontiguousarray(each), like) for each in (known, unknown, *arrays)
    )
    context = style_of(task.receiver), OBJECTIVES.index(task.objective.name)
    return Inputs(known, unknown, direct, served, partners, weights, joint, *context)


def _as_map(correlation: Array, antennas: int) -> Array:
    """(B, M, K, NL, NL) as real maps, (B, K, M, N², L²)."""
    batch, num_aps, num_ues, size, _ = correlation.shape
    blocks = correlation.reshape(batch, num_aps, num_ues, antennas, size // antennas, antennas, -1)
    real, imaginary = (
        blocks.real.transpose(0, 2, 1, 3, 5, 4, 6),
        blocks.imag.transpose(0, 2, 1, 5, 3, 4, 6),
    )
    return np.add(real, imaginary, dtype=np.float32, order="C").reshape(
        batch, num_ues, num_aps, antennas**2, -1
    )


def block_view(estimates: Array, power: Array, errors: Array) -> Array:
    """The `joint_view` of estimates (B, M, K, L, N) under power limits (B, K).

    `errors`, (B, M), is each AP's Σ_k p_k tr(R − R̂).
    """
    *_, rows, antennas = estimates.shape
    noise = 1 + errors.clip(min=0) / (rows * antennas)
    return joint_view(
        estimates * np.sqrt(power[:, None] / antennas / noise[..., None])[..., None, None]
    )
