"""A smooth choice of the APs' own: hybrid combining, with one radio chain behind phase shifters.

Each AP adds up its antennas' signals with phases of its choice, as in Nguyen et al. (2022),
"Hybrid beamforming and adaptive RF chain activation for uplink cell-free millimeter-wave massive
MIMO systems". With the unit vector w of those phases, a link's channel H acts as w wᴴ H.
"""

import numpy as np

import cfenv
from cfenv import Array, Network, Scenario, Tensor


class Phases(cfenv.Choice):
    """The phase at each AP's antennas, (M, L), in radians. By default they are all zero."""

    name, owner, is_smooth = "phases", "ap", True

    def shape(self, task: Scenario) -> tuple[int, ...]:
        return (task.ap_antennas,)

    def check(self, task: Scenario) -> None:
        if task.rician:
            raise ValueError("rician is true, but phases turns no line of sight: leave it out")

    def decode(self, task: Scenario, network: Network, numbers: Tensor) -> Tensor:
        return np.pi * numbers

    def encode(self, task: Scenario, network: Network, value: Array) -> Array:
        return value / np.pi

    def apply(self, network: Network, value: Tensor) -> Network:
        xp, (aps, ues, rows, columns) = cfenv.array_namespace(value), network.shape
        weights = xp.exp(1j * value) / rows**0.5
        links = network.correlation.reshape(aps, ues, columns, rows, columns, rows)
        combined = xp.einsum("mi,mkaicj,mj->mkac", weights.conj(), links, weights)
        spread = xp.einsum("mi,mkac,mj->mkaicj", weights, combined, weights.conj())
        return network.changed(correlation=spread.reshape(network.correlation.shape))


# The reference, I-WMMSE, leaves the phases at zero. `gradient` turns them too, by autograd.
TASK = cfenv.load_task("small", decisions=("precoders", Phases()), fading="local-scattering")

if __name__ == "__main__":
    cfenv.check_part(Phases())
    print(cfenv.evaluate("no-precoding", "gradient", tasks={"hybrid": TASK}))
