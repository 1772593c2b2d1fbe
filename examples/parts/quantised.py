"""A receiver with a parameter: each AP has only so many bits to tell the central unit of each UE.

The quantiser is the Gaussian test channel of rate-distortion theory. It forwards g·z plus noise of
g (1 − g) times the covariance of z, where g = 1 − 2^(−bits / N).
"""

from dataclasses import dataclass

import cfenv


@cfenv.register
@dataclass(frozen=True)
class Quantised(cfenv.Lsfd):
    """LSFD over maximum-ratio combining, with `bits` for each link and symbol."""

    name = "quantised"
    bits: float = 4.0

    def __post_init__(self) -> None:
        if not self.bits >= 0:
            raise ValueError(f"bits is {self.bits}: give a number of at least 0")

    def forward(self, moments: cfenv.Moments) -> cfenv.Moments:
        """What is left of the signal, (B, M, K, N, GN), and the disturbance, (B, M, K, N, N)."""
        signal, disturbance = moments.signal, moments.disturbance
        kept = 1 - 2 ** (-self.bits / signal.shape[-2])
        noise = kept * (1 - kept) * (disturbance + signal @ signal.conj().mT)
        return moments._replace(signal=kept * signal, disturbance=kept**2 * disturbance + noise)


# A task's file would say: receiver = { name = "quantised:Quantised", bits = 1 }
TASKS = {f"{bits} bits": cfenv.load_task("small", receiver=Quantised(bits)) for bits in (1, 8)}

if __name__ == "__main__":
    cfenv.check_part(Quantised())
    # The reference is `gradient`, which follows from `forward`, as the reward in torch does.
    print(cfenv.evaluate("no-precoding", "eigenbeam", tasks=TASKS))
