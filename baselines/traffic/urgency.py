"""A myopic rule: it weighs each frame by its state now, and never looks at a later slot."""

import numpy as np

from cfenv.arrays import Array
from cfenv.traffic import Traffic, priority_action
from cfenv.traffic.priorities import even_spending

from .slots import relative

# What the rule knows of each frame. Sizes are in slots at the UE's solo rate.
TERMS = (
    "1",
    "log size",
    "log remaining",
    "log slots left",
    "log solo rate, against the other UEs'",
    "is in its last slot",
    "log frames waiting, over the UEs",
    "last SE against the rate needed",
    "log energy for each slot",
)
# Each row weighs the terms: for the log priority, the log power factor, and the giving up.
# `make tune-traffic` finds them on training episodes.
WITHOUT_BATTERY = np.array(
    [
        [0.26, 0.61, 0.26, -1.28, -0.02, -0.23, -0.38, -0.34, 0.11],
        [1.56, 0.24, 1.11, -0.87, -0.12, 0.33, -0.09, -0.2, -0.28],
        [-0.08, 0.05, 1.17, -1.33, 0.02, -0.16, 0.19, -0.36, 0.05],
    ]
)
WITH_BATTERY = np.array(
    [
        [-0.16, 0.59, 0.14, -0.86, -0.03, -0.19, -0.12, -0.35, -0.4],
        [1.48, 1.03, 1.15, -1.72, -0.39, 0.64, 0.13, -1.05, 0.69],
        [-0.07, -0.1, 1.13, -1.2, -0.06, -0.18, 0.09, -0.17, -0.29],
    ]
)


def terms_of(traffic: Traffic, entries: dict[str, Array]) -> Array:
    """The `TERMS` of each UE's frame, (..., K, terms). They mean nothing for a UE without one."""
    solo, slots = np.maximum(traffic.solo_rate, 1e-9), np.maximum(traffic.slots_left, 1)
    remaining, last = (
        np.maximum(traffic.remaining, 1e-3 * solo),
        10 * entries["last_spectral_efficiency"],
    )
    spending = even_spending(
        traffic.max_power, traffic.energy, np.expand_dims(traffic.slots_to_end, -1)
    )
    terms = np.ones((*solo.shape, len(TERMS)))
    terms[..., 1] = np.maximum(traffic.size / solo, 1e-3)
    terms[..., 2] = remaining / solo
    terms[..., 3] = slots
    terms[..., 4] = solo / solo.mean(-1, keepdims=True)
    terms[..., 6] = ((traffic.size > 0).sum(-1, keepdims=True) + 1) / (0.7 * solo.shape[-1] + 1)
    terms[..., 8] = np.maximum(spending / traffic.max_power, 1e-3)
    np.log(terms, out=terms)
    terms[..., 0], terms[..., 5] = 1, slots == 1
    begun = traffic.remaining < traffic.size
    terms[..., 7] = begun * (last - remaining / slots) / (last + remaining / slots)
    return terms


def constants_for(traffic: Traffic) -> Array:
    """The tuned constants, (3, terms), for traffic with or without batteries."""
    return WITHOUT_BATTERY if np.isinf(traffic.energy).all() else WITH_BATTERY


def scores_of(traffic: Traffic, entries: dict[str, Array], constants: Array | None = None) -> Array:
    """The rule's three scores for each UE, (..., K, 3), under `constants`, (..., 3, terms)."""
    return (
        terms_of(traffic, entries) @ (constants_for(traffic) if constants is None else constants).mT
    )


def action_of(scores: Array, traffic: Traffic) -> Array:
    """The priority action for scores (..., K, 3). A frame is given up if its third is positive."""
    wanted = (traffic.size > 0) & (scores[..., 2] <= 0)
    factors = np.exp(scores[..., :2].clip(-50, 50))
    return priority_action(relative(factors[..., 0] * wanted), factors[..., 1])


def urgency(traffic: Traffic, entries: dict[str, Array]) -> Array:
    """The tuned rule's action for `action="priorities"`, (..., 2K)."""
    return action_of(scores_of(traffic, entries), traffic)
