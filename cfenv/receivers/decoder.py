"""A receiver at work on one network: the arithmetic behind a `Problem`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cfenv.channels.network import Network
from cfenv.formulas import update
from cfenv.formulas.quantisation import fidelity, usual_shares
from cfenv.receivers import autograd
from cfenv.receivers.sampling import Noise
from cfenv.support.arrays import Array
from cfenv.support.validation import finite_array

if TYPE_CHECKING:
    from cfenv.receivers.base import Receiver

# The rates, (K,), and then the T and B of a `QuadraticModel`, both (K, N, N).
Model: TypeAlias = tuple[Array, Array, Array]


class Fronthaul(NamedTuple):
    """What each AP may forward for each symbol, and under LSFD its bits for each UE, (M, K)."""

    budget: float | None = None
    bits: Array | None = None


class Decoder(ABC):
    """Computes the UEs' rates, in nats and before the pilots' overhead. Only `rates` is required.

    It may keep whatever does not depend on the precoders. Its arguments have been checked.

    Attributes:
        noise: a sampled receiver's random numbers.
        estimates: one block's channel estimates, (M, K, L, N), if the receiver sees one.
        pilot_matrices: any pilots that take the place of the network's, complex (K, N, τ_p).
    """

    pilot_matrices: Array | None = None
    fronthaul = Fronthaul()

    def __init__(
        self,
        receiver: "Receiver",
        network: Network,
        noise: Noise | None = None,
        estimates: Array | None = None,
    ) -> None:
        self.receiver, self.network, self.noise, self.estimates = (
            receiver,
            network,
            noise,
            estimates,
        )
        self.sent_shape = receiver.choice.value_shape(network.shape)
        self.bits_per_nat = network.data_fraction / math.log(2)

    @abstractmethod
    def rates(self, precoders: Array) -> Array:
        """Each UE's rate, (K,), under precoders (K, N, N)."""

    def model(self, precoders: Array, weights: Array) -> Model:
        """For "updates": the rates, and I-WMMSE's model of their sum under `weights`, (K,)."""
        raise self.receiver.refusal("updates")

    def tangent_model(self, precoders: Array, weights: Array) -> Model:
        """A model with the weighted sum's gradient, as I-WMMSE's has for an optimal receiver."""
        return self.model(precoders, weights)

    def slopes(
        self, precoders: Array, weights: Array, keys: Sequence[str]
    ) -> tuple[Array, dict[str, Array]]:
        """The rates, and their weighted sum's gradients in the decision's fields `keys`."""
        if len(keys) > 1:
            return autograd.slopes(self, precoders, weights, keys)
        rates, quadratic, linear = self.tangent_model(precoders, weights)
        return rates, {"precoders": 2 * (linear - quadratic @ precoders)}

    def minimize(self, quadratic: Array, linear: Array, limits: Array) -> Array:
        """The precoders that minimise a model within the power `limits`, (K,)."""
        self.receiver.require("updates")
        return update.minimize_quadratic(quadratic, linear, limits)

    def rates_under(self, precoders: Array, pilots: Array) -> Array | None:
        """The rates, (A, K), under each of A assignments of the pilots, if it has a quick way."""
        return None

    def carried_to(self, network: Network) -> "Decoder | None":
        """The decoder of another network of this size, if that is quicker than making a new one."""
        return None

    def within(self, budget: float | None, bits: Array | None = None) -> "Decoder":
        """This decoder when each AP may forward only `budget` bits, which LSFD shares as `bits`."""
        if budget is None:
            return self
        self.receiver.require("fronthaul_bits")
        network = self.network
        if self.receiver.sees_a_block:
            kept = fidelity(np.float64(budget), network.ap_antennas)
        else:
            bits = budget * usual_shares(network.gains, network.serving) if bits is None else bits
            kept = fidelity(bits, network.ue_antennas)
        return self._quantised(kept).changed(fronthaul=Fronthaul(budget, bits))

    def checked(self, precoders: ArrayLike) -> Array:
        """What is sent as a finite array of the right shape, or a ValueError."""
        choice = self.receiver.choice
        return finite_array(choice.key, precoders, self.sent_shape, choice.dtype)

    def changed(self, **attributes: object) -> Self:
        """A copy with other values for some attributes, which shares all else."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **attributes)
        return twin

    def _quantised(self, kept: Array) -> "Decoder":
        """A copy under the fidelity `kept`: each link's, (M, K), or one for all APs."""
        raise self.receiver.refusal("fronthaul_bits")
