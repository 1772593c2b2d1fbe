"""What a policy is, what its factory declares, and how its answers become actions."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

import numpy as np

from cfenv.support.arrays import Array, Env
from cfenv.support.validation import UnsupportedTask, finite_array
from cfenv.tasks.actions import widened
from cfenv.tasks.task import Task

Policy: TypeAlias = Callable[[Any], Array]
Factory: TypeAlias = Callable[[Env], Policy]
# The kinds of "observation" and of "action" that a policy takes, the preferred one first.
Needs: TypeAlias = Mapping[str, str | tuple[str, ...] | None]
Declared = TypeVar("Declared")

# Stands for whichever kind of action is a task's first: precoders, or the downlink's powers.
STANDARD = "standard"
WHOLE = "full", "flat"
# What a solver needs: the links' whole correlation, and an action that sets all that is sent.
FOR_A_SOLVER: Needs = {"observation": WHOLE, "action": STANDARD}


def declares(
    needs: Needs | Callable[..., Needs] = FOR_A_SOLVER,
    version: int = 1,
    chooses: tuple[str, ...] = (),
    stands_for: Callable[[Task], object] | None = None,
) -> Callable[[Declared], Declared]:
    """A decorator that gives a factory the attributes which `Method` reads.

    Args:
        needs: its kinds of observation and action, or a function from a task to those.
        version: rises whenever the policy's play changes.
        chooses: the discrete choices that the policy makes.
        stands_for: gives what plays a task in its place, or None.
    """

    def mark(factory: Declared) -> Declared:
        vars(factory).update(needs=needs, version=version, chooses=chooses, stands_for=stands_for)
        return factory

    return mark


def require_precoders(task: Task) -> None:
    """Refuse a task whose standard action does not hold the usual numbers for precoders."""
    if not (own := task.precoder_choice) or not own.has_usual_numbers:
        raise UnsupportedTask(
            f"this policy gives precoders, but {task.stated('decisions')}, "
            "without the usual 'precoders': choose a policy that makes those choices"
        )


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
