"""What policies return by mistake: accepted where the meaning is plain, and explained where not."""

from typing import Any

import numpy as np

from cfenv.arrays import Array
from cfenv.validation import finite_array


def as_action(answer: Any, size: int) -> Array:
    """A policy's answer as float32 numbers in [−1, 1], (size,).

    It may be the pair (action, state) of SB3's `predict`, a torch tensor that needs gradients,
    or a batch of one action.
    """
    if isinstance(answer, tuple) and len(answer) == 2 and getattr(answer[0], "ndim", 0) > 0:
        state = answer[1]
        if state is None or isinstance(state, tuple):
            answer = answer[0]
    if hasattr(answer, "detach"):
        answer = answer.detach().cpu()
        answer = (answer if answer.is_complex() else answer.double()).numpy()
    if getattr(answer, "shape", None) == (1, size):
        answer = answer[0]
    if getattr(answer, "ndim", 0) == 3:
        raise ValueError(
            f"action has shape {answer.shape}: give shape ({size},). If these are precoders, "
            "return env.unwrapped.encode(precoders)"
        )
    return finite_array("action", answer, (size,), float).clip(-1, 1).astype(np.float32)
