"""What a centralized receiver makes of each UE without precoding, in NumPy or in torch."""

from cfenv.formulas.algebra import adjoint, identity, library, to_real
from cfenv.support.arrays import Tensor


def joint_view(signals: Tensor) -> Tensor:
    """How well, and at what cost to the others, all APs together hear each UE's directions.

    `signals` is Ĥ F over each AP's noise and estimation error, complex (B, M, K, L, N). With J the
    MSE matrix of all streams, this gives J_kk and Σ_l J_kl J_ll⁻¹ J_lk over the other UEs, in real
    form, (B, K, 2, N²).
    """
    xp, (batch, _, num_ues, _, antennas) = library(signals), signals.shape
    streams = signals.swapaxes(2, 3).reshape(batch, -1, num_ues * antennas)
    mse = xp.linalg.inv(identity(num_ues * antennas, streams) + adjoint(streams) @ streams)
    own = xp.einsum("bkakc->bkac", mse.reshape(batch, num_ues, antennas, num_ues, antennas))
    by_ue = mse.reshape(batch, num_ues, antennas, -1)
    weighted = (xp.linalg.inv(own) @ by_ue).reshape(batch, -1, num_ues, antennas).swapaxes(1, 2)
    return to_real(xp.stack([own, by_ue @ weighted - own], 2)).reshape(batch, num_ues, 2, -1)
