"""Names for the arrays and environments that pass between modules."""

from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A NumPy array or a torch tensor. The readable formulas serve both, and are checked against
# NumPy's interface. Code in torch hands its tensors over and takes them back with `either`.
Tensor: TypeAlias = Array
Seed: TypeAlias = int | np.random.Generator | None
Observation: TypeAlias = dict[str, Array] | Array
Env: TypeAlias = gym.Env[Any, Any]
Space: TypeAlias = gym.Space[Any]


def either(tensor: object) -> Any:
    """A torch tensor as a `Tensor`, or the reverse. It only informs the type checker."""
    return tensor
