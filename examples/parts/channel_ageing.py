"""A receiver on the array namespace: channels age within a block, so estimates go out of date.

After Zheng et al. (2021), "Impact of channel aging on cell-free massive MIMO over spatially
correlated channels": t symbols after the pilots, the channel has the correlation ρ = J₀(2π f t)
with the one that was estimated, where f is the Doppler shift in cycles for each symbol.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import j0

import cfenv
from cfenv import Network, Tensor


@dataclass(frozen=True)
class Aged(cfenv.Lsfd):
    """LSFD at one instant, at which the channel has this `correlation` with the estimated one."""

    name = "aged"
    correlation: float = 1.0

    def forward(self, moments: cfenv.Moments) -> cfenv.Moments:
        # The aged channel has the same power, so only the coherent part of the signal shrinks.
        return moments._replace(signal=self.correlation * moments.signal)


@dataclass(frozen=True)
class Ageing(cfenv.Receiver):
    """The mean SE over some `instants` of the block, for UEs at one `doppler` shift."""

    name = "ageing"
    doppler: float = 0.002
    instants: int = 4
    # The formula takes torch tensors too, so autograd gives the gradients.
    supports = frozenset({"gradient", "pilot_gradient", "torch", "clusters"})

    def spectral_efficiency(self, network: Network, precoders: Tensor, estimates: Tensor) -> Tensor:
        data_length = network.coherence_length - network.pilot_length
        times = (np.arange(self.instants) + 0.5) / self.instants * data_length
        each = [Aged(float(rho)) for rho in j0(2 * np.pi * self.doppler * times)]
        rates = [one.spectral_efficiency(network, precoders, estimates) for one in each]
        return sum(rates[1:], rates[0]) / len(each)


TASK = cfenv.load_task("small", receiver=Ageing())

if __name__ == "__main__":
    cfenv.check_part(Ageing())
    print(cfenv.evaluate("no-precoding", "eigenbeam", tasks={"ageing": TASK}))
