"""What flows through the general precoder, and the helpers for its flat matrices."""

import math
from typing import NamedTuple

from cfenv.formulas.algebra import library, to_hermitian, to_real
from cfenv.support.arrays import Tensor

from .inputs import Inputs

TINY = 1e-12


class LinkModel(NamedTuple):
    """`Inputs`, laid out for the products that every layer takes."""

    inputs: Inputs
    by_ue: Tensor  # known and unknown, (B, K, N², 2·M·L²)
    by_ap: Tensor  # known and unknown, (B, M, 2·K·N², L²)
    gram: Tensor  # E{Ĥᴴ Ĥ}, (B, K, M, N²)
    strength: Tensor  # its trace, (B, K, M)
    signature: Tensor  # E{Ĥ Ĥᴴ} at unit trace, (B, K, M, L²)
    steady_share: Tensor  # of `strength`, (B, K, M)


class State(NamedTuple):
    """What flows from layer to layer."""

    links: Tensor  # (B, K, M, link width)
    ues: Tensor  # (B, K, UE width)
    precoders: Tensor  # complex (B, K, N, N), over √p
    previous: Tensor  # the layer before's
    link_sinr: Tensor  # (B, K, M)
    useful: Tensor  # that of the layer before's `Hearing`
    urgency: Tensor  # the log of a factor on each UE's priority, (B, K)


class Hearing(NamedTuple):
    """What the APs make of the precoders."""

    # What an MMSE receiver lets through of each link's known signal, complex (B, K, M, N, N).
    passing: Tensor
    inverse: Tensor  # of each AP's noise and interference, complex (B, M, L, L)
    clarity: Tensor  # 1 over the interference that a link meets, (B, K, M)
    useful: Tensor  # what each link adds to its UE's SINR matrix, (B, K, M, N²)
    signal: Tensor  # each link's known power, (B, K, M)
    load: Tensor  # each AP's noise and interference for one antenna, (B, 1, M)


def lay_out(inputs: Inputs) -> LinkModel:
    """The inputs in the orders that the layers multiply them in."""
    batch, num_ues, num_aps, depth, width = inputs.known.shape
    xp = library(inputs.known)
    both = xp.stack([inputs.known, inputs.unknown])
    gram = inputs.known[..., :: math.isqrt(width) + 1].sum(-1)
    strength = flat_trace(gram).clip(min=0)
    return LinkModel(
        inputs,
        xp.einsum("sbkmdw->bkdsmw", both).reshape(batch, num_ues, depth, -1),
        xp.einsum("sbkmdw->bmskdw", both).reshape(batch, num_aps, -1, width),
        gram,
        strength,
        inputs.known[..., :: math.isqrt(depth) + 1, :].sum(-2) / (strength[..., None] + TINY),
        (flat_trace(inputs.direct) / (strength + TINY)).clip(0, 1),
    )


def mean_of_counted(values: Tensor, inputs: Inputs) -> Tensor:
    """The mean of (B, K) values over the UEs with a priority, (B, 1)."""
    counted = library(values).sign(inputs.weights)
    return (values * counted).sum(1)[:, None] / counted.sum(1)[:, None].clip(min=1)


def as_matrix(flat: Tensor) -> Tensor:
    """Hermitian matrices, (..., N, N), from their real form, (..., N²)."""
    side = math.isqrt(flat.shape[-1])
    return to_hermitian(flat.reshape(*flat.shape[:-1], side, side))


def as_flat(hermitian: Tensor) -> Tensor:
    """The inverse of `as_matrix`."""
    return to_real(hermitian).reshape(*hermitian.shape[:-2], -1)


def flat_trace(flat: Tensor) -> Tensor:
    """The traces, (...), of matrices in their real form."""
    return flat[..., :: math.isqrt(flat.shape[-1]) + 1].sum(-1)


def scaled_log(values: Tensor) -> Tensor:
    """A logarithm at the scale of a network's inputs, with a floor for dead links."""
    return 0.25 * library(values).log(values + 1e-5)
