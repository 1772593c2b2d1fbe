"""A task without precoders in its action: each UE sets only the power of its pilot.

A UE that sends its pilot softly spoils less of the estimates of those that share it. The problem
is from Mai et al. (2018), "Pilot power control for cell-free massive MIMO". Khan et al. (2024)
learn it, in "Joint power control and pilot assignment in cell-free massive MIMO using deep
learning".
"""

from dataclasses import dataclass

import numpy as np

import cfenv
from cfenv import Array, Network, Scenario, Tensor


@dataclass(frozen=True)
class PilotPower(cfenv.Choice):
    """Each UE's share of its full pilot power, (K,), at most `decibels` below it."""

    name, is_smooth = "pilot_power", True
    decibels: float = 30.0

    def decode(self, task: Scenario, network: Network, numbers: Tensor) -> Tensor:
        return 10 ** (self.decibels * numbers.clip(max=0) / 10)

    def encode(self, task: Scenario, network: Network, value: Array) -> Array:
        return 10 * np.log10(value.clip(min=1e-30)) / self.decibels

    def apply(self, network: Network, value: Tensor) -> Network:
        return network.changed(
            pilot_precoders=network.pilot_precoders * value[:, None, None] ** 0.5
        )


# I-WMMSE sets the precoders under the chosen powers. As the reference, it keeps them full.
TASK = cfenv.load_task("small", decisions=(PilotPower(),), objective="proportional-fair")

if __name__ == "__main__":
    cfenv.check_part(PilotPower())
    print(cfenv.evaluate("gradient", tasks={"pilot-power": TASK}))
