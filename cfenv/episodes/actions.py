"""Actions: their space, and the inverse of `cfenv.formulas.actions.decode`."""

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from cfenv.envs.choices import widened
from cfenv.episodes.task import Task
from cfenv.formulas.actions import PILOT_REACH, uniform_shape
from cfenv.kernels.forms import form_of
from cfenv.radio.budgets import orthogonal_matrices
from cfenv.radio.network import POWER_ROUNDING, Network, feasible_precoders, no_precoding
from cfenv.support.arrays import Array
from cfenv.support.validation import check_shapes, finite_array


def action_space(task: Task) -> spaces.Box:
    """A flat float32 box in [−1, 1]: each UE's numbers in turn."""
    return spaces.Box(-1.0, 1.0, (task.action_size,), np.float32)


def encode(
    task: Task,
    precoders: ArrayLike,
    pilot_precoders: ArrayLike | None = None,
    network: Network | None = None,
    **choices: ArrayLike | None,
) -> Array:
    """The action with the SE of `precoders`, (K, N, N), on `network` or on any drop of `task`.

    `choices` are the decision's other fields. Those that are left out stay the network's own.
    """
    antennas = task.ue_antennas
    if vars(task).get("action", "precoders") != "precoders":
        raise ValueError("this task's action is not the precoders: set action='precoders'")
    if network is not None:
        check_shapes({"network.max_power": (network.max_power, (task.num_ues,))})
        power, default_pilots = network.max_power, network.pilot_precoders
    elif task.power_range is None and task.networks is None:
        power = np.full(task.num_ues, task.max_power, float)
        default_pilots = no_precoding(power, antennas)
    else:
        raise ValueError(
            "the power limits change with the drop: pass network=, for instance "
            "cfenv.network_from_observation(observation, env)"
        )
    as_matrices = "pilot_matrices" in task.decisions and choices.get("pilot_matrices") is None
    if pilot_precoders is not None and network is not None and as_matrices:
        sent = network.feasible("pilot_precoders", pilot_precoders)
        choices["pilot_matrices"] = orthogonal_matrices(network, sent)
    elif pilot_precoders is not None and not task.joint_pilots:
        raise ValueError("pilot_precoders were given, but this task fixes them: set joint_pilots")

    data = finite_array("precoders", precoders, (len(power), antennas, antennas), complex)
    numbers, fullest = form_of("actions", task.backend).encode_data(data, power)
    if fullest > 1 + POWER_ROUNDING:
        feasible_precoders("precoders", data, power, antennas)  # It names the UE.
    if task.joint_pilots:
        amplitude = np.sqrt(power)[:, None, None]
        chosen = default_pilots if pilot_precoders is None else pilot_precoders
        pilots = feasible_precoders("pilot_precoders", chosen, power, antennas) / amplitude
        offset = (pilots - uniform_shape(pilots)) / PILOT_REACH
        numbers = np.stack([numbers, offset.real, offset.imag], 1)
    action = np.minimum(np.maximum(numbers, -1), 1, dtype=np.float32).ravel()
    return widened(task, action, network, **choices)
