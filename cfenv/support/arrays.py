"""Names for the arrays and environments that pass between modules."""

from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A NumPy array or a torch tensor: the readable formulas serve both.
Tensor: TypeAlias = Any
Seed: TypeAlias = int | np.random.Generator | None
Observation: TypeAlias = dict[str, Array] | Array
Env: TypeAlias = gym.Env[Any, Any]
Space: TypeAlias = gym.Space[Any]
