"""The fields of a decision beside the precoders, and their numbers in an action.

In an action, each UE's numbers for its precoder are followed by those of each choice. Zeros keep
the network's own choice, so a policy that knows only precoders can leave them out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cfenv.formulas.actions import PILOT_REACH, decode_matrices, decode_shares
from cfenv.formulas.quantisation import usual_shares
from cfenv.radio.budgets import checked_bits, checked_matrices, orthogonal_matrices, pilot_energy
from cfenv.radio.network import Network, checked_choice
from cfenv.support.arrays import Array, Tensor
from cfenv.support.validation import finite_array

# The head start of the network's own choice, so that small noise in an action changes nothing.
OWN_LEAD = 0.5


class ActionEntry(NamedTuple):
    """One choice. Its functions take the task, and the network under the earlier choices."""

    width: Callable[[Any], int]  # each UE's numbers
    decode: Callable[[Array, Any, Network], Array]  # from the numbers, (K, width)
    encode: Callable[[Any, Any, Network | None], Array]  # to those, after checking the value
    ue_axis: int  # of the choice


def _decode_serving(numbers: Array, _: Any, network: Network) -> Array:
    own = True if network.serving is None else network.serving
    return numbers.T + np.where(own, OWN_LEAD, -OWN_LEAD) > 0


def _encode_serving(mask: Any, task: Any, _: Network | None) -> Array:
    return 2.0 * checked_choice("serving", mask, task.shape, task.pilot_count).T - 1


def _decode_pilots(numbers: Array, _: Any, network: Network) -> Array:
    return (numbers + OWN_LEAD * np.eye(numbers.shape[1])[network.groups]).argmax(-1)


def _encode_pilots(pilots: Any, task: Any, _: Network | None) -> Array:
    count = task.pilot_count
    return 2 * np.eye(count)[checked_choice("pilots", pilots, task.shape, count)] - 1


def _decode_bits(numbers: Array, task: Any, network: Network) -> Array:
    return task.fronthaul_bits * decode_shares(
        numbers, usual_shares(network.gains, network.serving)
    )


def _encode_bits(bits: Any, task: Any, given: Network | None) -> Array:
    network = _needed("bits", given)
    shares = checked_bits(bits, network, task.fronthaul_bits) / task.fronthaul_bits
    moves = np.sqrt(shares) - np.sqrt(usual_shares(network.gains, network.serving))
    return np.where(shares > 0, moves, -1).T


def _decode_matrices(numbers: Array, _: Any, network: Network) -> Array:
    return decode_matrices(numbers, orthogonal_matrices(network), pilot_energy(network))


def _encode_matrices(matrices: Any, _: Any, given: Network | None) -> Array:
    network = _needed("pilot_matrices", given)
    moves = checked_matrices(matrices, network) - orthogonal_matrices(network)
    moves /= PILOT_REACH * np.sqrt(pilot_energy(network))[:, None, None]
    return np.stack([moves.real, moves.imag], 1).reshape(len(moves), -1)


def _needed(name: str, network: Network | None) -> Network:
    if network is None:
        raise ValueError(
            f"the action says how {name} differ from the network's own: pass network=, for "
            "instance cfenv.network_from_observation(observation, env)"
        )
    return network


CHOICES = {
    "serving": ActionEntry(lambda task: task.num_aps, _decode_serving, _encode_serving, 1),
    "pilots": ActionEntry(lambda task: task.pilot_count, _decode_pilots, _encode_pilots, 0),
    "bits": ActionEntry(lambda task: task.num_aps, _decode_bits, _encode_bits, 1),
    "pilot_matrices": ActionEntry(
        lambda task: 2 * task.ue_antennas**2 * task.pilot_count,
        _decode_matrices,
        _encode_matrices,
        0,
    ),
}
# The choices that change the network itself. They have no gradient.
DISCRETE = ("serving", "pilots")


def split(actions: Tensor, num_ues: int, sizes: dict[str, int]) -> tuple[Tensor, dict[str, Tensor]]:
    """Actions (B, action size) without the choices, and each choice's numbers, (B, K, width)."""
    by_ue, numbers = actions.reshape(len(actions), num_ues, -1), {}
    for name, width in reversed(sizes.items()):
        by_ue, numbers[name] = by_ue[..., :-width], by_ue[..., -width:].clip(-1, 1)
    return by_ue.reshape(len(actions), -1), numbers


def decoded(numbers: dict[str, Array], row: int, task: Any, network: Network) -> dict[str, Any]:
    """The choices in one `row` of what `split` gave, for `Problem.with_choices`."""
    chosen = {}
    for name in filter(numbers.__contains__, CHOICES):
        chosen[name] = CHOICES[name].decode(numbers[name][row], task, network)
        if name == "serving":
            network = network.with_choices(chosen[name])
    return chosen


def widened(task: Any, actions: Array, network: Network | None = None, **chosen: Any) -> Array:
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
            by_ue[-1][:] = CHOICES[name].encode(chosen[name], task, network).clip(-1, 1)
            if name == "serving" and network is not None:
                network = network.with_choices(chosen[name])
    return np.concatenate(by_ue, -1).reshape(*actions.shape[:-1], -1)


def checked_actions(name: str, given: Any, task: Any, *batch: int) -> Array:
    """Finite, whole actions, (*batch, action size)."""
    if task.choice_size:
        given = widened(task, finite_array(name, given, None, float))
    return finite_array(name, given, (*batch, task.action_size), float)
