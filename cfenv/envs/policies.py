"""What a policy is, and what its factory declares."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

from cfenv.support.arrays import Array, Env
from cfenv.support.validation import UnsupportedTask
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
