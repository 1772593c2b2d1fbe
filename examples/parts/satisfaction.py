"""An objective of your own: a UE gains less and less from more throughput."""

import cfenv
from cfenv import Tensor

HALF_SATISFIED = 1.0  # bit/s/Hz


@cfenv.register
class Satisfaction(cfenv.Objective):
    """Each UE's satisfaction rises from 0 towards 1. The objective is their weighted sum."""

    name = "satisfaction"
    unit = "UEs"

    def value(self, efficiency: Tensor, weights: Tensor) -> Tensor:
        """The value, (...), from SEs and priorities (..., K), in NumPy or in torch."""
        return (weights * efficiency / (efficiency + HALF_SATISFIED)).sum(-1)
