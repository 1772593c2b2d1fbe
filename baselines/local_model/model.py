"""A UE's own problem: maximise U(r) − tr(Fᴴ P F), by I-WMMSE updates for that one UE.

It takes the others' interference at AP m to be I₀ s_m^α J, where s_m is its own SNR there. Its
modelled rate is r = ln det(I + Fᴴ G F), with the G of LSFD over maximum ratio. The price of its
interference is P = ε I + π Σ_m (s₀ + s_m)^(−γ) tx(R_m, J), and its utility has U′ = r^(−b).
"""

from typing import NamedTuple

import numpy as np

from cfenv.formulas.algebra import adjoint, trace
from cfenv.formulas.links import received, transmitted
from cfenv.formulas.update import minimize_quadratic
from cfenv.kernels.jit import uses_kernels
from cfenv.support.arrays import Array

from . import kernel
from .kernel import LEAST_RATE, LOADING, UPDATES
from .links import OwnLinks

CONSTANTS = "ln I₀", "α", "ln ε", "ln π", "ln s₀", "γ", "ln b", "ln d", "share of I in J"


class Rungs(NamedTuple):
    """The best precoders of U UEs at J values of their rate, from the lowest up."""

    shapes: Array  # the precoders over √p, (U, J, N, N)
    rates: Array  # in nats, (U, J)
    costs: Array  # tr(Fᴴ P F), (U, J)


def prices(links: OwnLinks, constants: Array) -> Array:
    """P, (U, N, N), under `CONSTANTS`, (U, constants)."""
    flat, scale, knee, slope = constants[:, 2:6].T[..., None]
    even = constants[:, 8].clip(0, 1)[:, None]
    each = np.exp(scale) * (np.exp(knee) + links.snr) ** -slope
    summed = np.einsum("sum,sumab->uab", np.stack([even * each, (1 - even) * each]), links.harms)
    return summed + np.exp(flat)[..., None] * np.eye(summed.shape[-1])


def solve(links: OwnLinks, constants: Array, offsets: Array, backend: str = "compiled") -> Rungs:
    """Each UE's precoders, where ln U′ is raised by each of its `offsets`, (U, J)."""
    constants = np.broadcast_to(constants, (len(offsets), constants.shape[-1]))
    even, rows = constants[:, 8].clip(0, 1)[:, None, None], links.shape.shape[-1]
    shape = (1 - even) * links.shape + even * np.eye(rows)
    levels = np.exp(constants[:, :1]) * links.strongest.clip(min=1e-3) ** constants[:, 1:2]
    noise, price = levels[..., None, None] * shape[:, None], prices(links, constants)
    steps = np.exp(constants[:, 6:8]).clip(max=[np.inf, 1])
    given = links.channel, links.estimated, links.direct, noise, price, steps, offsets
    updates = kernel.updates if uses_kernels(backend) else _updates
    shapes, rates = updates(*map(np.ascontiguousarray, given))
    return Rungs(shapes, rates, trace(adjoint(shapes) @ price[:, None] @ shapes))


def _updates(
    channel: Array,
    estimated: Array,
    direct: Array,
    noise: Array,
    price: Array,
    steps: Array,
    offsets: Array,
) -> tuple[Array, Array]:
    """The shapes and the rates. In each update, ln U′ moves a share d of the way to its value."""
    count, eye = offsets.shape[1], np.eye(price.shape[-1])
    channel, estimated, direct, noise, price, steps = (
        each.repeat(count, 0) for each in (channel, estimated, direct, noise, price, steps)
    )
    channel, estimated = channel[:, :, None], estimated[:, :, None]
    coupling = transmitted(estimated, np.eye(noise.shape[-1]) + 0 * noise)[:, :, 0]
    shapes, value = (eye + 0 * price) / len(eye) ** 0.5, np.zeros(len(price))
    for update in range(UPDATES + 1):
        sent = (shapes @ adjoint(shapes))[:, None]
        disturbance = transmitted(estimated, noise + received(channel, sent[:, None]))[:, :, 0]
        loading = (LOADING * trace(disturbance) + 1e-200)[..., None, None] * eye
        solved = np.linalg.solve(disturbance + loading - direct @ sent @ direct, coupling)
        gain = (coupling @ solved).sum(1)
        weight = eye + adjoint(shapes) @ gain @ shapes
        rates = np.linalg.slogdet(weight)[1]
        if update == UPDATES:
            break
        wanted = offsets.ravel() - steps[:, 0] * np.log(rates.clip(min=LEAST_RATE))
        value = value + (steps[:, 1] if update else 1) * (wanted - value)
        inner = shapes @ np.linalg.solve(weight, adjoint(shapes))
        spread = solved @ inner[:, None] @ adjoint(solved)
        leakage = transmitted(channel, received(estimated, spread[:, :, None]))[:, :, 0]
        quadratic = gain @ inner @ gain + (leakage - direct @ spread @ direct).sum(1)
        quadratic = quadratic + price * np.exp(-value.clip(-50, 50))[:, None, None]
        shapes = minimize_quadratic(quadratic, gain @ shapes, np.ones(len(price)))
    return shapes.reshape(-1, count, *eye.shape), rates.reshape(-1, count)
