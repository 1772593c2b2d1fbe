"""The map from actions in [−1, 1] to precoders within the power limit."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cfenv.formulas.algebra import adjoint, identity, squared_norm, to_hermitian, to_real
from cfenv.support.arrays import Array, Tensor

# Wide enough that entries in [−1, 1] reach every pilot precoder.
PILOT_REACH = 2.0


class Decision(NamedTuple):
    """All that is decided for one network. What a policy does not choose is the network's own.

    Attributes:
        precoders: complex (K, N, N), in √W.
        pilot_precoders: the same for the pilots.
        serving: (M, K), true where AP m takes part in decoding UE k.
        pilots: each UE's pilot, (K,), counted from 0.
        bits: under LSFD with limited fronthaul, those that AP m spends on UE k, (M, K).
        pilot_matrices: what each UE sends as its pilot, complex (K, N, τ_p), if that is chosen.
    """

    precoders: Tensor
    pilot_precoders: Tensor
    serving: Tensor
    pilots: Tensor
    bits: Tensor | None = None
    pilot_matrices: Tensor | None = None


def within_power(shape: Tensor, max_power: Tensor) -> Tensor:
    """√p · X / max(1, ‖X‖) for matrices X (..., K, N, N) and limits p (..., K)."""
    return shape * ((max_power / squared_norm(shape).clip(min=1)) ** 0.5)[..., None, None]


def uniform_shape(like: Tensor) -> Tensor:
    """I / √N, the shape of no precoding, for matrices like (..., N, N)."""
    if type(like) is np.ndarray:
        return _uniform_array(like.shape[-1], like.dtype)
    return identity(like.shape[-1], like) * like.shape[-1] ** -0.5


@cache
def _uniform_array(size: int, dtype: Any) -> Array:
    # Every reward needs it, and a small network's takes only microseconds.
    shape = np.eye(size, dtype=dtype) * size**-0.5
    shape.flags.writeable = False
    return shape


def decode_data(numbers: Tensor, max_power: Tensor) -> Tensor:
    """Hermitian data precoders from real (..., K, N, N): X = I / √N + to_hermitian(numbers).

    The SE depends on F Fᴴ alone, and every feasible F Fᴴ has a Hermitian root of this form.
    """
    return within_power(to_hermitian(numbers + uniform_shape(numbers)), max_power)


def encode_data(precoders: Array, max_power: Array) -> tuple[Array, float]:
    """The inverse of `decode_data` for precoders (K, N, N), and the largest ‖F‖² / p."""
    shapes = precoders / np.sqrt(max_power)[:, None, None]
    values, vectors = np.linalg.eigh(shapes @ adjoint(shapes))
    root = (vectors * np.sqrt(values.clip(min=0))[:, None]) @ adjoint(vectors)
    return to_real(root - uniform_shape(root)), float(squared_norm(shapes).max())


def decode_pilots(numbers: Tensor, max_power: Tensor) -> Tensor:
    """Pilot precoders from real and imaginary parts (..., K, 2, N, N): X = I / √N + 2 (a + ib).

    These are general matrices, as their columns choose which pilot sequences a UE occupies.
    """
    offset = PILOT_REACH * (numbers[..., 0, :, :] + 1j * numbers[..., 1, :, :])
    return within_power(offset + uniform_shape(offset), max_power)


def decode_shares(numbers: Tensor, usual: Tensor) -> Tensor:
    """Each AP's shares of its bits, (..., M, K), from numbers (..., K, M) and the `usual` shares.

    The numbers are added to the shares' square roots. An AP that is asked for too much scales down.
    """
    wanted = (usual**0.5 + numbers.mT).clip(min=0) ** 2
    return wanted / wanted.sum(-1)[..., None].clip(min=1)


def decode_matrices(numbers: Tensor, usual: Tensor, energy: Tensor) -> Tensor:
    """Pilot matrices from numbers (..., K, 2·N·τ_p), which move them from the `usual` ones.

    Both are complex (..., K, N, τ_p), and their squared norms are at most `energy`, (..., K).
    """
    parts = numbers.reshape(*usual.shape[:-2], 2, *usual.shape[-2:])
    offset = PILOT_REACH * (parts[..., 0, :, :] + 1j * parts[..., 1, :, :])
    return within_power(usual * energy[..., None, None] ** -0.5 + offset, energy)


def decode(actions: Tensor, max_power: Tensor, antennas: int) -> tuple[Tensor, Tensor | None]:
    """Data precoders, and pilot precoders if the actions (..., K·N² or 3·K·N²) set them."""
    numbers = actions.clip(-1, 1).reshape(*max_power.shape, -1, antennas, antennas)
    data = decode_data(numbers[..., 0, :, :], max_power)
    if numbers.shape[-3] == 1:
        return data, None
    return data, decode_pilots(numbers[..., 1:, :, :], max_power)
