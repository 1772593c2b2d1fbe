"""A receiver that changes the maths of one of ours: the APs' converters have only a few bits.

In the additive model of quantisation noise, a converter of b bits passes on α y plus a noise of
α (1 − α) times the power of y, with 1 − α ≈ (π √3 / 2) 4^(−b) (Fletcher et al., 2007). Here that
power is fixed at what the AP hears without precoding, in the pilots and in the data alike.
"""

import math
from dataclasses import dataclass

import cfenv
from cfenv import Network, Tensor


@dataclass(frozen=True)
class CoarseConverters(cfenv.Lsfd):
    """LSFD over maximum-ratio combining, behind converters of `bits` bits."""

    name = "coarse-converters"
    bits: int = 2
    # A class that replaces the SE inherits no claims. These hold for the formula below.
    supports = frozenset({"gradient", "pilot_gradient", "torch", "clusters", "line_of_sight"})

    def spectral_efficiency(self, network: Network, precoders: Tensor, estimates: Tensor) -> Tensor:
        distortion = math.pi * math.sqrt(3) / 2 * 4.0**-self.bits  # 1 − α
        heard = 1 + (network.gains * network.max_power).sum(1)
        # All gains are relative to the noise, so more noise at an AP is less gain on its links.
        kept = (1 / (1 + heard * distortion / (1 - distortion)))[:, None, None, None]
        steady = None if network.line_of_sight is None else network.line_of_sight * kept**0.5
        coarse = network.changed(correlation=network.correlation * kept, line_of_sight=steady)
        return super().spectral_efficiency(coarse, precoders, estimates)


TASK = cfenv.load_task("small", receiver=CoarseConverters(), rician=True)

if __name__ == "__main__":
    cfenv.check_part(CoarseConverters())
    print(cfenv.evaluate("no-precoding", "eigenbeam", tasks={"coarse": TASK}))
