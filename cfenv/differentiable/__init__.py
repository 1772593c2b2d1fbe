"""The reward in torch, batched and differentiable in the data and pilot precoders.

`spectral_efficiency` is plain torch and runs on the precoders' device; it is untested on GPUs.
`compiled_objective` gives the same first derivative from the compiled kernels, and is the quicker
way to train on a CPU.
"""

from cfenv.validation import missing_extra

try:
    import torch  # noqa: F401
except ModuleNotFoundError:
    raise missing_extra("cfenv.differentiable", "agents") from None

from cfenv.differentiable.batch import ProblemBatch, prepare
from cfenv.differentiable.compiled import compiled_objective
from cfenv.differentiable.reward import decode, reward, spectral_efficiency

__all__ = [
    "ProblemBatch",
    "compiled_objective",
    "decode",
    "prepare",
    "reward",
    "spectral_efficiency",
]
