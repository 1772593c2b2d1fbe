"""What policies return by mistake: accepted where the meaning is plain, and explained where not."""

import contextlib
from typing import Any

import numpy as np

from cfenv.support.arrays import Array
from cfenv.support.validation import finite_array
from cfenv.tasks.actions import widened
from cfenv.tasks.task import Task


def on_the_host(answer: Any) -> Any:
    """A policy's answer in NumPy, if it is another library's array.

    JAX and CUDA return before their work is done, so a decision's time must include this. The
    answer may be the pair (action, state) of SB3's `predict`, or a tensor that needs gradients.
    """
    if isinstance(answer, tuple) and len(answer) == 2 and getattr(answer[0], "ndim", 0) > 0:
        state = answer[1]
        if state is None or isinstance(state, tuple):
            answer = answer[0]
    if type(answer) is np.ndarray:
        return answer
    if hasattr(answer, "detach"):
        answer = answer.detach().cpu()
        return (answer if answer.is_complex() else answer.double()).numpy(force=True)
    if isinstance(answer, list | tuple):
        return [each if type(each) is float else on_the_host(each) for each in answer]
    with contextlib.suppress(ValueError, TypeError, RuntimeError):  # `as_action` says what is wrong
        if (array := np.asarray(answer)).dtype != object:
            return array
    return answer


def as_action(answer: object, size: int, task: Task | None = None) -> Array:
    """A policy's answer, or a batch of one, as float32 numbers in [−1, 1], (size,).

    It may leave the choices of its `task` to the network.
    """
    answer = on_the_host(answer)
    if task is not None and task.choice_size:
        answer = widened(task, finite_array("action", answer, None, float))
    if getattr(answer, "shape", None) == (1, size):
        answer = answer[0]
    if getattr(answer, "ndim", 0) == 3:
        raise ValueError(
            f"action has shape {answer.shape}: give shape ({size},). If these are precoders, "
            "return env.unwrapped.encode(precoders)"
        )
    return finite_array("action", answer, (size,), float).clip(-1, 1).astype(np.float32)
