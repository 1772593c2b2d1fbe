"""`power-net`: rounds of `link_net`, each of which corrects the downlink's powers.

A round sees what the powers so far would give under MR's closed form, so it needs no samples.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from cfenv import Network, Policy, Task
from cfenv.downlink import DownlinkProblem, DownlinkTask
from cfenv.downlink.formulas import Gains, heard, prices
from cfenv.downlink.powers import served, within_limits
from cfenv.envs.batching import FunctionPolicy
from cfenv.formulas.algebra import library
from cfenv.receivers.rules import make_problem
from cfenv.support.arrays import Array, Observation, Tensor
from cfenv.tasks.actions import encode
from cfenv.tasks.layout import rebuild
from cfenv_baselines.downlink.policies import downlink_task
from cfenv_baselines.downlink.rules import balanced, gain_shares, in_shares

from .layers import NEAR_ZERO, Linear, Shapes, Weights, linear
from .link_net import network as link_net

_LINK_FEATURES, _UE_FEATURES, _FAINT, _BALANCING_STEPS = 13, 7, 1e-12, 4


class Seen(NamedTuple):
    """B networks, in single precision."""

    mean: Tensor  # MR's `Gains` for shares of an AP's power, (B, K, M, K)
    variance: Tensor
    own: Tensor  # the mean gain at the UE that is meant, (B, M, K)
    start: Tensor  # the shares of the fractional rule, 0 where there is no service, (B, M, K)
    weights: Tensor  # (B, K)


def weight_shapes(width: int, rounds: int, **_: object) -> Shapes:
    """The linear maps. Each one's name ends in its round."""
    each = link_net.weight_shapes(
        [_LINK_FEATURES, _UE_FEATURES], {"link": 2, "ue": 1}, width, 1, False
    )
    shapes = {f"{name}_{n}": shape for n in range(rounds) for name, shape in each.items()}
    return shapes | {"leaks_0": Linear(4, width), "out_leaks_0": Linear(width, 1, start=NEAR_ZERO)}


def read(networks: Sequence[Network], task: DownlinkTask) -> Seen:
    """What the network sees of B networks."""
    rows = []
    for network in networks:
        gains = cast(
            DownlinkProblem, make_problem(network, "downlink-mr", backend=task.backend)
        ).gains
        single = Gains(gains.mean.astype(np.complex64), gains.variance.astype(np.float32))
        mean, variance = in_shares(single, task.ap_power)
        start = gain_shares(
            network.gains, served(network), 1.0 if task.objective.is_weighted_sum else 0.5
        )
        rest = mean.diagonal(0, 0, 2).real, start, network.weights
        rows.append((mean, variance, *(each.astype(np.float32) for each in rest)))
    return Seen(
        *(each[0][None] if len(rows) == 1 else np.stack(each) for each in zip(*rows, strict=True))
    )


def shares(rounds: Sequence[Mapping[str, Tensor]], seen: Seen, task: Task) -> Tensor:
    """Each link's share of its AP's power, (B, M, K), from the weights `by_round`."""
    objective, receiver = task.objective, task.receiver
    seen = _with_leaks(rounds[0], seen) if receiver.is_sampled else seen
    xp, gains = library(seen.own), Gains(seen.mean, seen.variance)
    flags = [objective.is_max_min, receiver.is_sampled, float(np.log(task.ap_antennas) / 2)]
    balances = objective.is_max_min and not receiver.is_sampled
    found, care, last = seen.start, seen.weights, 0 * seen.start
    for weights in rounds:
        found = balanced(gains, found, seen.weights, _BALANCING_STEPS) if balances else found
        inputs, step = _inputs(seen, found, care, last, flags)
        outputs = link_net.outputs(weights, inputs)
        shift, stride = outputs["link"][..., 0], outputs["link"][..., 1]
        last = (2 * shift + (1 + 2 * stride) * step).clip(-12, 12)
        found = within_limits(found * xp.exp(last))
        care = care * xp.exp(outputs["ue"][..., 0].clip(-6, 6))
    return balanced(gains, found, seen.weights, 3 * _BALANCING_STEPS) if balances else found


def _with_leaks(weights: Weights, seen: Seen) -> Seen:
    """Local MMSE spares the UEs that an AP hears well, so learn how much of MR's harm is left."""
    xp, strength = library(seen.own), seen.own**2
    served = xp.sign(seen.start)
    load = _scaled(strength.sum(-1))[..., None] * served
    links = xp.stack([served, _scaled(strength) * served, load, seen.start], -1)
    left = linear(weights, "out_leaks", linear(weights, "leaks", links).clip(min=0))
    return seen._replace(variance=seen.variance * xp.exp(4 * left[:, None, ..., 0].clip(-3, 1)))


def _inputs(
    seen: Seen, found: Tensor, care: Tensor, last: Tensor, flags: list[float]
) -> tuple[link_net.Inputs, Tensor]:
    """A round's inputs, and a plain step in the shares' logarithms for the SEs' sum under `care`.

    That step is the logarithm of a link's benefit over its price, and `last` is the one before.
    """
    xp, gains, sent = library(found), Gains(seen.mean, seen.variance), (found + _FAINT) ** 0.5
    signal, interference, mean = heard(gains, sent)
    signal, noise = signal + _FAINT, interference.sum(-2) + 1
    useful = care / (signal + noise)
    harm = useful * signal / noise
    coherent, scattered = prices(gains, mean, harm)
    benefit = seen.own * (useful * signal**0.5)[:, None] + (-coherent).clip(min=0) + _FAINT
    coherent, scattered = coherent.clip(min=0), sent * scattered
    # An AP at its limit has a price for power as such.
    load = found.sum(-1)[..., None]
    scarcity = sent * (sent * (benefit - coherent - scattered)).sum(-1)[..., None].clip(min=0)
    price = coherent + scattered + scarcity * load + _FAINT
    step, part = xp.log(benefit / price).clip(-8, 8), sent * seen.own / signal[:, None] ** 0.5
    links = [_scaled(seen.own**2), _scaled(found), found, _scaled(part), part, load + 0 * part]
    links += [step / 3, xp.tanh(3 * step), coherent / price, scattered / price, last / 4]
    links += [flag + 0 * part for flag in flags[:2]]
    caused = interference * harm[:, None]
    ues = [signal / noise, noise, care, (caused.sum(-1) + _FAINT) / (useful * signal + _FAINT)]
    return link_net.Inputs(
        xp.stack(links, -1) * xp.sign(seen.start)[..., None],
        xp.stack([*map(_scaled, ues), *(flag + 0 * care for flag in flags)], -1),
        part,
        found / (load + _FAINT),
        caused / (caused.sum(-1)[..., None] + _FAINT),
    ), step


def by_round(weights: Weights) -> list[dict[str, Tensor]]:
    """Each round's weights, under the names that `link_net` knows."""
    rounds: dict[int, dict[str, Tensor]] = {}
    for key, value in weights.items():
        name, _, rest = key.rpartition("_")
        number, kind = rest.split(".")
        rounds.setdefault(int(number), {})[f"{name}.{kind}"] = value
    return [rounds[number] for number in sorted(rounds)]


def _scaled(values: Tensor) -> Tensor:
    return library(values).log(values + 1e-8) / 5


def power_net(weights: Weights, task: Task, **_: object) -> Policy:
    """Plays the powers of the network of `weights`."""
    downlink, rounds = downlink_task(task), by_round(weights)

    def policy(observation: Observation) -> Array:
        network = rebuild(observation, task, filter_rounding=False)[0]
        found = shares(rounds, read([network], downlink), task)[0].astype(float)
        return encode(task, downlink.ap_power * within_limits(found), network=network)

    return FunctionPolicy(policy)


def rules_of(task: Task) -> list[str]:
    """What a task must share with one of training."""
    return [str(task.receiver), str(task.objective)]
