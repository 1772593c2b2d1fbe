"""The reward in torch, batched and differentiable in the data and pilot precoders.

`reward` is plain torch and runs on the caller's device; it is untested on GPUs.
`draw(..., compiled=True)` and `compiled_objective` give the same first derivative from the compiled
kernels, and are the quicker way to train on a CPU.
"""

from cfenv.support.validation import missing_extra

try:
    import torch  # noqa: F401
except ModuleNotFoundError:
    raise missing_extra("cfenv.differentiable", "agents") from None

from cfenv.differentiable.batch import ProblemBatch, prepare
from cfenv.differentiable.compiled import compiled_objective
from cfenv.differentiable.drawing import draw
from cfenv.differentiable.reward import NoGradient, decode, reward, spectral_efficiency

# What `draw` gives.
DrawnBatch = ProblemBatch

__all__ = [
    "DrawnBatch",
    "NoGradient",
    "ProblemBatch",
    "compiled_objective",
    "decode",
    "draw",
    "prepare",
    "reward",
    "spectral_efficiency",
]
