"""One problem in torch, for the gradients that have no closed form."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from cfenv.choices import Choice, applied, in_order
from cfenv.formulas import estimation
from cfenv.formulas.actions import Decision
from cfenv.formulas.algebra import library, moved
from cfenv.formulas.quantisation import fidelity, usual_shares
from cfenv.radio.network import Network
from cfenv.support.arrays import Array, Tensor
from cfenv.support.plugins import needing_agents

if TYPE_CHECKING:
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
    own = problem.own_network
    ours = {"bits": problem._chosen_bits, "pilot_matrices": problem.pilot_matrices}
    network = applied(task, own.changed(choices={**own.choices, **ours}), chosen, problem.limit)
    return applied(task, in_torch(network, like), smooth, problem.limit)


def efficiency(problem: "Problem", network: Network, precoders: Tensor) -> Tensor:
    """The SE, (K,), on a `network_under` the problem, on the problem's own random numbers."""
    receiver, noise, phases = problem.receiver_part, None, None
    estimates = _tensor(problem.estimates, precoders)
    if problem.noise is not None:
        noise = _tensor(np.concatenate(list(problem.noise))[None], precoders)
        if network.line_of_sight is not None:
            phases = _tensor(np.concatenate(list(problem.noise.phases()))[None], precoders)
    if not receiver.has_tensor_rates:
        if noise is not None:
            samples = estimation.sample_estimates(statistics_of(network), noise, phases)
            estimates = moved(samples[0], 2, 0)
        return receiver.spectral_efficiency(network, precoders, estimates)
    statistics = statistics_of(network, network.choices["pilot_matrices"])
    if (bits := _bits(problem, network)) is not None:
        statistics = statistics._replace(fidelity=fidelity(bits[None], network.ue_antennas))
    # What `tensor_rates` reads of a batch.
    alone: Any = SimpleNamespace(owns=lambda _: False, noise=noise, phases=phases)
    alone.estimates = None if estimates is None else estimates[None]
    alone.fronthaul_bits, alone.shape = problem.fronthaul_bits, network.shape
    rates = receiver.tensor_rates(alone, statistics, precoders[None])[0]
    return rates * network.data_fraction / math.log(2)


def decision(problem: "Problem", network: Network, precoders: Tensor) -> Decision:
    """`Problem.decision` on a `network_under` the problem."""
    everywhere = _tensor(np.ones(network.shape[:2], bool), precoders)
    serving = everywhere if network.serving is None else network.serving
    fields = serving, network.groups, _bits(problem, network), network.choices["pilot_matrices"]
    return Decision(precoders, network.pilot_precoders, *fields)


def statistics_of(network: Network, pilot_matrices: Tensor = None) -> estimation.Statistics:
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
    problem: "Problem", precoders: Array, weights: Array, keys: Sequence[str]
) -> tuple[Array, dict[str, Array]]:
    """The rates in nats, and the gradients of their weighted sum in the decision's `keys`."""
    played = problem.decision(precoders)
    with _recording() as torch:
        leaves = {key: torch.tensor(getattr(played, key), requires_grad=True) for key in keys}
        sent = leaves["precoders"]
        network = network_under(problem, {}, sent)
        network = network.changed(
            pilot_precoders=leaves.get("pilot_precoders", network.pilot_precoders),
            choices={**network.choices, **leaves},
        )
        rates = efficiency(problem, network, sent) * math.log(2) / network.data_fraction
        found = torch.autograd.grad(rates @ torch.tensor(weights), list(leaves.values()))
    return rates.numpy(force=True), {
        key: each.numpy(force=True) for key, each in zip(keys, found, strict=True)
    }


def tangent_model(
    problem: "Problem", precoders: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """The rates, and the T and B of a linear model with the gradient of their weighted sum."""
    rates, found = slopes(problem, precoders, weights, ["precoders"])
    return rates, np.zeros_like(precoders), found["precoders"] / 2


def before_limit(problem: "Problem", choice: Choice, asked: Array, slope: Array) -> Array:
    """A gradient in what is sent of a choice, as one in what was `asked` for."""
    limit: Callable[..., Tensor] = problem.limit or (lambda _, value: value)
    with _recording() as torch:
        leaf = torch.tensor(asked, requires_grad=True)
        sent = choice.limited(limit, in_torch(problem.network, leaf), leaf)
        return torch.autograd.grad(sent, leaf, torch.tensor(slope))[0].numpy(force=True)


def _bits(problem: "Problem", network: Network) -> Tensor:
    if problem.bits is None or network.choices["bits"] is not None:
        return network.choices["bits"]
    return problem.fronthaul_bits * usual_shares(network.gains, network.serving)


@contextmanager
def _recording() -> Iterator[ModuleType]:
    with needing_agents("this gradient"):
        import torch
    with torch.inference_mode(False), torch.enable_grad():
        yield torch


def _tensor(value: object, like: Tensor) -> Tensor:
    if not isinstance(value, np.ndarray):
        return value
    return library(like).as_tensor(np.array(value), device=like.device)
