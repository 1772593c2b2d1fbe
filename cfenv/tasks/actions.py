"""Actions: their space, and the way between one and the values of its choices.

Each UE's numbers for its precoder are followed by its numbers for each choice. Then come each AP's.
Zeros give a choice's default, so a policy that knows only precoders can leave the rest out.
"""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from cfenv.channels.network import Network, no_precoding
from cfenv.receivers import Problem
from cfenv.receivers.autograd import in_torch
from cfenv.receivers.pilot_matrices import orthogonal_matrices
from cfenv.receivers.precoders import PILOT_PRECODERS
from cfenv.solvers.reference import solved
from cfenv.support.arrays import Array, Tensor
from cfenv.support.validation import check_memory, check_shapes, finite_array

if TYPE_CHECKING:
    from cfenv.tasks.task import Task

_SCORED_AT_ONCE = 256


def action_space(task: "Task") -> spaces.Box:
    """A flat float32 box in [−1, 1]."""
    return spaces.Box(-1.0, 1.0, (task.action_size,), np.float32)


def split(actions: Tensor, num_ues: int, sizes: dict[str, int]) -> tuple[Tensor, dict[str, Tensor]]:
    """The UEs' shares, (B, K · width), less the last `sizes` of each, and those, (B, K, size)."""
    by_ue, numbers = actions.reshape(len(actions), num_ues, -1), {}
    clipped = by_ue.clip(-1, 1)
    for key, width in reversed(sizes.items()):
        end = by_ue.shape[-1]
        by_ue, numbers[key] = by_ue[..., :-width], clipped[..., end - width : end]
    return by_ue.reshape(len(actions), num_ues * by_ue.shape[-1]), numbers


def choice_numbers(task: "Task", actions: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """Actions (B, action size) without the choices, and each choice's, (B, K or M, width)."""
    of_aps: dict[str, Tensor] = {}
    if widths := task.ap_widths:
        size = task.num_aps * sum(widths.values())
        actions, of_aps = actions[:, :-size], split(actions[:, -size:], task.num_aps, widths)[1]
    if not actions.shape[1]:
        return actions, of_aps
    rest, numbers = split(actions, task.num_ues, task.choice_widths)
    return rest, numbers | of_aps


def decided(
    numbers: Mapping[str, Array], row: int, task: "Task", network: Network
) -> tuple[dict[str, Array], Network]:
    """The choices in one `row` of `choice_numbers`, and the network under the discrete ones."""
    chosen = {}
    for choice in task.choices:
        if (key := choice.key) in numbers:
            chosen[key] = choice.decode(task, network, choice.shaped(task, numbers[key][row]))
            network = network if choice.is_smooth else choice.apply(network, chosen[key])
    return chosen, network


def precoders_of(
    problem: Problem, numbers: Tensor, task: "Task | None" = None
) -> tuple[Tensor, Tensor | None]:
    """The data and any pilot precoders of one action without its choices, in NumPy or in torch.

    The action has the form of `task`, by default the problem's own.
    """
    task = task or cast("Task", problem.task)
    if (own := task.precoder_choice) is None:
        return solved(problem), None
    network, width = problem.known_network, own.width(task)
    network = network if isinstance(numbers, np.ndarray) else in_torch(network, numbers)
    by_ue = numbers.clip(-1, 1).reshape(own.shares(task), -1)
    data = own.decode(task, network, own.shaped(task, by_ue[:, :width])) + own.dtype()
    if not task.joint_pilots:
        return data, None
    pilots = PILOT_PRECODERS.shaped(task, by_ue[:, width:])
    return data, PILOT_PRECODERS.decode(task, network, pilots)


def encode(
    task: "Task",
    precoders: ArrayLike | None = None,
    pilot_precoders: ArrayLike | None = None,
    network: Network | None = None,
    **choices: ArrayLike | None,
) -> Array:
    """The action with the SE of `precoders`, (K, N, N), on `network` or on any drop of `task`.

    `choices` are the decision's other fields. What is left out gets its default.
    """
    if task.choices and network is not None and network.is_as_shown:
        network = task.knowledge.best_guess(task, network)
    known, own, key = network or _any_drop(task), task.precoder_choice, task.sent_choice.key
    if not task.has_standard_action:
        raise ValueError(f"this task's action is not the {key}: set action={key!r}")
    if key in choices:
        if precoders is not None:
            raise ValueError(f"precoders were given beside {key}, which replace them: omit them")
        precoders = choices.pop(key)
    if network is not None and task.sent_choice.owner == "ue":
        check_shapes({"network.max_power": (network.max_power, (task.num_ues,))})
    if pilot_precoders is not None and not task.joint_pilots:
        if not task.chooses("pilot_matrices") or choices.get("pilot_matrices") is not None:
            raise ValueError(
                "pilot_precoders were given, but this task fixes them: set joint_pilots"
            )
        sent = PILOT_PRECODERS.checked(task, known, pilot_precoders)
        choices["pilot_matrices"] = orthogonal_matrices(known, sent)
    numbers = np.zeros((task.num_ues, own.width(task) if own else 0))
    if precoders is not None:
        if own is None:
            raise ValueError("precoders were given, but a solver sets them: add them to decisions")
        numbers = own.numbers_for(task, known, precoders)
    if task.joint_pilots:
        pilots = known.pilot_precoders if pilot_precoders is None else pilot_precoders
        numbers = np.concatenate([numbers, PILOT_PRECODERS.numbers_for(task, known, pilots)], 1)
    return widened(task, numbers.astype(np.float32).ravel(), network, **choices)


def widened(
    task: "Task", actions: Array, network: Network | None = None, **chosen: ArrayLike | None
) -> Array:
    """Actions (..., size) that lack the numbers of `task`'s choices, with those of `chosen`.

    Whole actions pass through.
    """
    for key, value in chosen.items():
        if value is not None and not task.chooses(key):
            raise ValueError(f"{key} was given, but this task fixes it: add it to decisions")
    if not (size := task.choice_size) or actions.shape[-1:] != (task.action_size - size,):
        return actions
    lead, known = actions.shape[:-1], network or _any_drop(task)
    by_ue = [actions.reshape(*lead, task.num_ues, actions.shape[-1] // task.num_ues)]
    by_ap = [np.zeros((*lead, task.num_aps, 0), actions.dtype)]
    for choice in task.choices:
        shares = by_ap if choice.owner == "ap" else by_ue
        shares.append(np.zeros((*shares[0].shape[:-1], choice.width(task)), actions.dtype))
        if (value := chosen.get(choice.key)) is not None:
            shares[-1][:] = choice.numbers_for(task, known, value)
        if network is not None and not choice.is_smooth:
            played = choice.default(task, known) if value is None else value
            known = choice.apply(known, choice.checked(task, known, played))
    joined = (np.concatenate(shares, -1).reshape(*lead, -1) for shares in (by_ue, by_ap))
    return np.concatenate(list(joined), -1)


def checked_actions(name: str, given: object, task: "Task", *batch: int, size: int = 0) -> Array:
    """Finite, whole actions, (*batch, action size). A known `size` saves working that out."""
    shape = *batch, size or task.action_size
    if getattr(given, "shape", None) != shape and task.choices:
        given = widened(task, finite_array(name, given, None, float))
    return finite_array(name, given, shape, float)


def is_many(given: object, space: spaces.Space[Any]) -> bool:
    """Whether it has more axes than `space`. What is no array is left to one action's check."""
    try:
        return np.ndim(given) > len(space.shape or ())  # type: ignore[arg-type]
    except (ValueError, TypeError, RuntimeError):
        return False


def many_actions(given: object, one: "tuple[int, ...] | Task", *batch: int) -> Array:
    """Finite, whole actions, (*batch, A, ...), for any A from 1. `one` gives the shape of each."""
    shape = getattr(given, "shape", None) or finite_array("actions", given, None, float).shape
    own, lead = (
        one if isinstance(one, tuple) else (one.action_size,),
        tuple(shape[: len(batch) + 1]),
    )
    if len(shape) != len(batch) + 1 + len(own) or lead[:-1] != batch or not lead[-1]:
        wanted = ", ".join(map(str, (*batch, "A", *own)))
        raise ValueError(f"actions has shape {tuple(shape)}: give shape ({wanted}), for A actions")
    check_memory(f"actions, of shape {tuple(shape)},", 128 * math.prod(shape), "score fewer")
    if not isinstance(one, tuple):
        return checked_actions("actions", given, one, *lead)
    return finite_array("actions", given, (*lead, *own), float)


def in_chunks(rewards: Callable[[Array, Array], Array], rows: Array, actions: Array) -> Array:
    """The `rewards` of `actions`, (R, A, ...), a few at a time, as each takes far more room."""
    size = max(1, _SCORED_AT_ONCE // len(rows))
    starts = range(0, actions.shape[1], size)
    return np.concatenate([rewards(rows, actions[:, a : a + size]) for a in starts], 1)


class _AnyDrop:
    """Stands in for the network where none is given, as far as all of a task's drops agree."""

    def __init__(self, task: "Task") -> None:
        self.num_aps, self.num_ues, self.ap_antennas, self.ue_antennas = self.shape = task.shape
        if task.power_range is None and task.networks is None:
            self.max_power = np.full(task.num_ues, task.max_power, float)
            self.pilot_precoders = no_precoding(self.max_power, task.ue_antennas)

    def __getattr__(self, name: str) -> Any:
        raise ValueError(
            f"the action depends on the drop's {name}: pass network=, for instance "
            "cfenv.problem_from_observation(observation, env).network"
        )


def _any_drop(task: "Task") -> Network:
    return cast(Network, _AnyDrop(task))
