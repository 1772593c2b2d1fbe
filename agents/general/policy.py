"""The general precoder in torch as a policy, which training validates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

import cfenv
from cfenv.envs.policies import WrongObservation
from cfenv.formulas.algebra import to_real, trace
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.actions import encode
from cfenv.tasks.layout import rebuild
from cfenv.tasks.radio_entries import is_compact
from cfenv_baselines.pilots import follow, pilot_places, separated_pilots

from ..graph.hermitian import eigenvectors
from . import bits
from .inputs import Inputs, read_inputs, style_of
from .model import GeneralPrecoder


def precoders_for(
    model: GeneralPrecoder,
    networks: Sequence[cfenv.Network],
    estimates: Array | None,
    task: cfenv.Task,
) -> torch.Tensor:
    """The model's precoders, (B, K, N, N), for B networks and any `estimates` of their blocks."""
    arrays = read_inputs(networks, estimates, style_of(task.receiver), task.objective.name)
    precision = next(model.parameters()).dtype
    tensors: Any = [a if isinstance(a, int) else torch.from_numpy(a).to(precision) for a in arrays]
    shapes = model(Inputs(*tensors))
    amplitudes = torch.tensor(np.sqrt([network.max_power for network in networks]))
    return shapes * amplitudes[..., None, None]


def decision_for(
    model: GeneralPrecoder,
    networks: Sequence[cfenv.Network],
    estimates: Array | None,
    task: cfenv.Task,
) -> dict[str, torch.Tensor]:
    """The "precoders", and "pilot_precoders" or "bits" if the model and `task` set those."""
    if model.sets_pilots and task.sets_pilots:
        seen = [each.replace(pilot_precoders=separated_pilots(each)) for each in networks]
        precoders = precoders_for(model, seen, estimates, task)
        return {"precoders": precoders, "pilot_precoders": _matched_pilots(networks, precoders)}
    precoders = precoders_for(model, networks, estimates, task)
    if model.bits is None or not task.chooses("bits") or task.fronthaul_bits is None:
        return {"precoders": precoders}
    precision = next(model.parameters()).dtype
    each = zip(*map(bits.read_links, networks, precoders.numpy(force=True)), strict=True)
    links = bits.BitLinks(*(torch.tensor(np.array(arrays), dtype=precision) for arrays in each))
    weights, budget = dict(model.bits.named_parameters()), task.fronthaul_bits
    shares = bits.shares_of(weights, links, budget / task.ue_antennas)
    return {"precoders": precoders, "bits": budget * shares}


def _matched_pilots(networks: Sequence[cfenv.Network], precoders: torch.Tensor) -> torch.Tensor:
    """`cfenv_baselines.pilots.matched_pilots` with a gradient."""
    covariances = to_real(precoders @ precoders.mH)
    directions = eigenvectors(covariances / trace(covariances)[..., None, None].clamp(min=1e-300))
    places = torch.tensor(np.array([pilot_places(each) for each in networks]))
    power = torch.tensor(np.array([each.max_power for each in networks]))
    return follow(precoders, directions.take_along_dim(places[:, :, None], -1), power)


class GeneralPolicy:
    """Plays a `GeneralPrecoder`."""

    def __init__(self, model: GeneralPrecoder, task: cfenv.Task) -> None:
        if is_compact(task):
            raise WrongObservation("full")
        self.model, self._task = model, task

    @torch.inference_mode()
    def __call__(self, observation: Observation) -> Array:
        network, estimates = rebuild(observation, self._task)
        blocks = None if estimates is None else estimates[None]
        decision = decision_for(self.model, [network], blocks, self._task)
        chosen: Any = {name: each[0].numpy() for name, each in decision.items()}
        return encode(self._task, network=network, **chosen)

    @torch.inference_mode()
    def precoders(self, network: cfenv.Network, estimates: Array | None) -> Array:
        """The precoders, (K, N, N), for one network and any estimates of its block."""
        blocks = None if estimates is None else estimates[None]
        return precoders_for(self.model, [network], blocks, self._task)[0].numpy()
