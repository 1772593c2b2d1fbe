"""The fields of a decision beside the precoders, and their numbers in an action.

In an action, each UE's numbers for its precoder are followed by those of each choice. Zeros keep
the network's own choice, so a policy that knows only precoders can leave them out.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cfenv.arrays import Array, Tensor
from cfenv.radio.network import Network, checked_choice
from cfenv.validation import finite_array

# The head start of the network's own choice, so that small noise in an action changes nothing.
OWN_LEAD = 0.5


class ActionEntry(NamedTuple):
    """One choice. Its sizes come from a task or a network."""

    width: Callable[[int, int], int]  # each UE's numbers, from the numbers of APs and of pilots
    decode: Callable[[Array, Network], Array]  # from the numbers, (K, width)
    encode: Callable[[Array, int], Array]  # to those, given their width
    ue_axis: int  # of the choice


def _decode_serving(numbers: Array, network: Network) -> Array:
    own = True if network.serving is None else network.serving
    return numbers.T + np.where(own, OWN_LEAD, -OWN_LEAD) > 0


def _decode_pilots(numbers: Array, network: Network) -> Array:
    return (numbers + OWN_LEAD * np.eye(numbers.shape[1])[network.groups]).argmax(-1)


CHOICES = {
    "serving": ActionEntry(
        lambda aps, _: aps, _decode_serving, lambda mask, _: 2.0 * mask.T - 1, 1
    ),
    "pilots": ActionEntry(
        lambda _, pilots: pilots, _decode_pilots, lambda each, width: 2 * np.eye(width)[each] - 1, 0
    ),
}


def widths(choices: Sequence[str], num_aps: int, num_pilots: int) -> dict[str, int]:
    """How many numbers each UE has for each of `choices`."""
    return {name: CHOICES[name].width(num_aps, num_pilots) for name in choices}


def split(actions: Tensor, num_ues: int, sizes: dict[str, int]) -> tuple[Tensor, dict[str, Tensor]]:
    """Actions (B, action size) without the choices, and each choice's numbers, (B, K, width)."""
    by_ue, numbers = actions.reshape(len(actions), num_ues, -1), {}
    for name, width in reversed(sizes.items()):
        by_ue, numbers[name] = by_ue[..., :-width], by_ue[..., -width:].clip(-1, 1)
    return by_ue.reshape(len(actions), -1), numbers


def decoded(numbers: dict[str, Array], row: int, network: Network) -> dict[str, Any]:
    """The choices in one `row` of what `split` gave, for `Network.with_choices`."""
    return {name: CHOICES[name].decode(each[row], network) for name, each in numbers.items()}


def widened(task: Any, actions: Array, **chosen: Any) -> Array:
    """Actions (..., size) that lack the numbers of `task`'s choices, with those of `chosen`.

    Whole actions pass through.
    """
    sizes = task.choice_widths
    for name, value in chosen.items():
        if value is not None and name not in sizes:
            raise ValueError(f"{name} was given, but this task fixes it: add it to decisions")
    if not sizes or actions.shape[-1:] != (task.action_size - task.choice_size,):
        return actions
    by_ue = [actions.reshape(*actions.shape[:-1], task.num_ues, -1)]
    for name, width in sizes.items():
        by_ue.append(np.zeros((*by_ue[0].shape[:-1], width), actions.dtype))
        if chosen.get(name) is not None:
            value = checked_choice(name, chosen[name], task.shape, task.pilot_count)
            by_ue[-1][:] = CHOICES[name].encode(value, width)
    return np.concatenate(by_ue, -1).reshape(*actions.shape[:-1], -1)


def checked_actions(name: str, given: Any, task: Any, *batch: int) -> Array:
    """Finite, whole actions, (*batch, action size)."""
    if task.choice_size:
        given = widened(task, finite_array(name, given, None, float))
    return finite_array(name, given, (*batch, task.action_size), float)
