"""One problem in torch, for the gradients that have no closed form."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from cfenv.channels.network import Network
from cfenv.formulas import estimation
from cfenv.formulas.actions import Decision
from cfenv.formulas.algebra import library, moved
from cfenv.formulas.lsfd import mr_coupling
from cfenv.formulas.quantisation import fidelity, usual_shares
from cfenv.receivers.choice import Choice, Limit
from cfenv.receivers.choices import applied, in_order
from cfenv.support.arrays import Array, Tensor, either
from cfenv.support.plugins import needing_agents

if TYPE_CHECKING:
    from cfenv.receivers.decoder import Decoder, Model
    from cfenv.receivers.problem import Problem


def in_torch(network: Network, like: Tensor) -> Network:
    """The network with its arrays as tensors in double precision, on the device of `like`."""
    choices = {key: _tensor(value, like) for key, value in network.choices.items()}
    fields = {name: _tensor(value, like) for name, value in vars(network).items()}
    return Network.unchecked(**fields | {"choices": choices})


def network_under(problem: "Problem", values: Mapping[str, Tensor], like: Tensor) -> Network:
    """The problem's network in torch, as a function of the `values` of further smooth choices."""
    chosen, task = {**problem.chosen, **values}, problem.task
    smooth = {
        c.key: _tensor(chosen.pop(c.key), like) for c in in_order(task, chosen) if c.is_smooth
    }
    network = applied(task, problem.own_network, chosen, problem.limit)
    return applied(task, in_torch(network, like), smooth, problem.limit)


class _OneProblem:
    """A `TensorBatch` of one decoder's own random numbers."""

    def __init__(self, decoder: "Decoder", network: Network) -> None:
        self._decoder, self._network = decoder, network
        self.fronthaul_bits, self.max_power = decoder.fronthaul.budget, network.max_power[None]

    coupling_of = staticmethod(mr_coupling)

    def estimates_of(self, statistics: estimation.Statistics) -> Tensor:
        noise, like, phases = self._decoder.noise, self.max_power, None
        if noise is None:
            return _tensor(self._decoder.estimates, like)[None]
        if self._network.line_of_sight is not None:
            phases = _tensor(np.concatenate(list(noise.phases()))[None], like)
        white = _tensor(np.concatenate(list(noise))[None], like)
        return estimation.sample_estimates(statistics, white, phases)


def efficiency(decoder: "Decoder", network: Network, precoders: Tensor) -> Tensor:
    """The SE, (K,), on a `network_under` the decoder's problem, on its own random numbers."""
    receiver, alone = decoder.receiver, _OneProblem(decoder, network)
    if not receiver.has_tensor_rates:
        estimates = _tensor(decoder.estimates, precoders)
        if receiver.is_sampled:
            estimates = moved(alone.estimates_of(statistics_of(network))[0], 2, 0)
        return receiver.spectral_efficiency(network, precoders, estimates)
    statistics = statistics_of(network, network.choices.get("pilot_matrices"))
    if (bits := _bits(decoder, network)) is not None:
        statistics = statistics._replace(fidelity=fidelity(bits[None], network.ue_antennas))
    rates = receiver.tensor_rates(alone, statistics, precoders[None])[0]
    return rates * network.data_fraction / math.log(2)


def decision(problem: "Problem", network: Network, precoders: Tensor) -> Decision:
    """`Problem.decision` on a `network_under` the problem."""
    everywhere = _tensor(np.ones(network.shape[:2], bool), precoders)
    serving = everywhere if network.serving is None else network.serving
    smooth = _bits(problem.decoder, network), network.choices.get("pilot_matrices")
    return Decision(precoders, network.pilot_precoders, serving, network.groups, *smooth)


def statistics_of(network: Network, pilot_matrices: Tensor | None = None) -> estimation.Statistics:
    """The statistics of the channel estimates, as a batch of one, in NumPy or in torch."""
    network.check_shapes()
    links = network.correlation[None]
    optional = (
        None if each is None else each[None] for each in (network.line_of_sight, network.serving)
    )
    if pilot_matrices is not None:
        return estimation.estimate_from_matrices(links, pilot_matrices[None], *optional)
    sharing = estimation.Sharing.of(network.groups[None])
    return estimation.estimate(links, sharing, network.pilot_precoders[None], *optional)


def slopes(
    decoder: "Decoder", precoders: Array, weights: Array, keys: Sequence[str]
) -> tuple[Array, dict[str, Array]]:
    """The rates in nats, and the gradients of their weighted sum in the decision's `keys`."""
    played = {**decoder.network.choices, "precoders": precoders, "bits": decoder.fronthaul.bits}
    played["pilot_precoders"] = decoder.network.pilot_precoders
    with _recording() as torch:
        leaves = {key: torch.tensor(played[key], requires_grad=True) for key in keys}
        network = in_torch(decoder.network, sent := leaves["precoders"])
        network = network.changed(
            pilot_precoders=leaves.get("pilot_precoders", network.pilot_precoders),
            choices={**network.choices, **leaves},
        )
        rates = efficiency(decoder, network, sent) / decoder.bits_per_nat
        found = torch.autograd.grad(rates @ torch.tensor(weights), list(leaves.values()))
    return either(rates).numpy(force=True), {
        key: each.numpy(force=True) for key, each in zip(keys, found, strict=True)
    }


def tangent_model(decoder: "Decoder", precoders: Array, weights: Array) -> "Model":
    """The rates, and the T and B of a linear model with the gradient of their weighted sum."""
    rates, found = slopes(decoder, precoders, weights, ["precoders"])
    return rates, np.zeros_like(precoders), found["precoders"] / 2


def before_limit(
    limit: Limit, network: Network, choice: Choice, asked: Array, slope: Array
) -> Array:
    """A gradient in what is sent of a choice, as one in what was `asked` for."""
    with _recording() as torch:
        leaf = torch.tensor(asked, requires_grad=True)
        sent = choice.limited(limit, in_torch(network, leaf), leaf)
        return torch.autograd.grad(sent, leaf, torch.tensor(slope))[0].numpy(force=True)


def _bits(decoder: "Decoder", network: Network) -> Tensor | None:
    if decoder.fronthaul.bits is None or "bits" in network.choices:
        return network.choices.get("bits")
    return decoder.fronthaul.budget * usual_shares(network.gains, network.serving)


@contextmanager
def _recording() -> Iterator[ModuleType]:
    with needing_agents("this gradient"):
        import torch
    with torch.inference_mode(False), torch.enable_grad():
        yield torch


def _tensor(value: object, like: Tensor) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    return library(like).as_tensor(np.array(value), device=like.device)
