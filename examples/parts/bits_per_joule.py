"""An objective that sees the decision: bits for each joule, with a choice of APs.

The powers, in watts, are from Chen et al. (2023), "Energy-efficient cell-free massive MIMO through
sparse large-scale fading processing".
"""

from dataclasses import dataclass
from typing import Any

import cfenv


@cfenv.register
@dataclass(frozen=True)
class BitsPerJoule(cfenv.DecisionObjective):
    """The network's throughput over all the power that it draws."""

    name, label, unit = "bits-per-joule", "energy efficiency", "Mbit/J"
    megahertz: float = 20.0

    def reward(
        self, efficiency: cfenv.Tensor, decision: cfenv.Decision, network: Any
    ) -> cfenv.Tensor:
        """One number, from the UEs' SE, (K,), in NumPy or in torch."""
        megabits, antennas = self.megahertz * efficiency.sum(), network.ap_antennas
        sent = (decision.precoders.real**2 + decision.precoders.imag**2).sum()
        ues = 0.1 * network.num_ues + sent / 0.4
        aps = (0.825 + 0.2 * antennas) * decision.serving.any(1).sum()
        links = (0.01 + 0.8 * antennas) * decision.serving.sum()
        central_unit = 5 + 0.8 * megabits / 1000
        return megabits / (ues + aps + links + central_unit)


# The reference, `gradient`, keeps the network's own choice of APs: the usual clusters.
TASK = cfenv.load_task(
    "small", objective=BitsPerJoule(), decisions=("precoders", "serving"), clusters="user-centric"
)

if __name__ == "__main__":
    cfenv.check_part(BitsPerJoule())
    print(cfenv.evaluate("no-precoding", "choice-search", tasks={"energy": TASK}))
