"""The general precoder in torch as a policy, which training validates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

import cfenv
from cfenv.arrays import Array, Observation
from cfenv.envs.actions import encode
from cfenv.envs.observations import rebuild
from cfenv.envs.radio_entries import is_compact
from cfenv.policies import WrongObservation

from .inputs import Inputs, read_inputs, style_of
from .model import GeneralPrecoder


def precoders_for(
    model: GeneralPrecoder,
    networks: Sequence[cfenv.Network],
    estimates: Array | None,
    task: cfenv.Task,
) -> torch.Tensor:
    """The model's precoders, (B, K, N, N), for B networks and any `estimates` of their blocks."""
    arrays = read_inputs(
        networks, estimates, style_of(task.parts.receiver), task.parts.objective.name
    )
    precision = next(model.parameters()).dtype
    tensors: Any = [a if isinstance(a, int) else torch.from_numpy(a).to(precision) for a in arrays]
    shapes = model(Inputs(*tensors))
    amplitudes = torch.tensor(np.sqrt([network.max_power for network in networks]))
    return shapes * amplitudes[..., None, None]


class GeneralPolicy:
    """Plays a `GeneralPrecoder`."""

    def __init__(self, model: GeneralPrecoder, task: cfenv.Task) -> None:
        if is_compact(task):
            raise WrongObservation("full")
        self.model, self._task = model, task

    def __call__(self, observation: Observation) -> Array:
        network, estimates = rebuild(observation, self._task)
        return encode(self._task, self.precoders(network, estimates), network=network)

    @torch.inference_mode()
    def precoders(self, network: cfenv.Network, estimates: Array | None) -> Array:
        """The precoders, (K, N, N), for one network and any estimates of its block."""
        blocks = None if estimates is None else estimates[None]
        return precoders_for(self.model, [network], blocks, self._task)[0].numpy()
