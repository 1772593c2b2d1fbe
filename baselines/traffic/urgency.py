"""A myopic rule: it weighs each frame by its state now, and never looks at a later slot."""

import numpy as np

from cfenv.support.arrays import Array
from cfenv.tasks.radio_entries import from_decibels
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
    "log solo rate, over 3 bit/s/Hz",
    "log share of its SINR that is left if all easier frames are sent",
    "log share of its SINR that is left if all hopeful frames are sent",
)
# Each row weighs the terms: for the log priority, the log power factor, and the giving up.
# `make tune-rules` finds them on training episodes.
WITHOUT_BATTERY = np.array(
    [
        [-0.89, 0.62, 0.21, -1.1, -0.19, -0.03, -0.36, -0.64, -0.71, 0.21, -0.25, 0.22],
        [1.15, 0.05, 2.08, -0.89, -0.38, 0.96, 0.26, 0.2, -0.5, -0.48, -0.32, -0.36],
        [-0.32, 0.02, 1.47, -1.59, -0.06, -0.01, 0.13, -0.77, -0.12, 0.13, -0.31, -0.13],
    ]
)
WITH_BATTERY = np.array(
    [
        [-0.25, 0.54, 0.22, -1.03, 0.13, -0.13, 0.25, -0.64, 0.08, -0.07, -0.12, 0.14],
        [1.74, 1.25, 1.42, -2.45, -0.24, 0.46, -0.01, -1.9, 0.73, 0.28, -0.44, -0.14],
        [-0.62, -0.19, 1.31, -1.28, -0.19, -0.13, -0.08, -0.51, -0.5, -0.01, -0.18, -0.26],
    ]
)
ON_AN_ESTIMATE = np.array(
    [
        [-0.93, 0.55, 0.33, -1.11, -0.09, 0.18, -0.49, -0.67, -1.21, 0.13, -0.38, 0.23],
        [1.0, -0.17, 1.63, -1.05, -0.38, 1.24, 0.08, 0.19, -0.48, -0.46, 0.13, -0.49],
        [-0.32, 0.03, 1.55, -1.65, -0.05, -0.09, 0.02, -0.96, -0.07, 0.29, -0.35, -0.16],
    ]
)
# The first two by the rule's version, as a scheduler's training resumes under its own.
VERSIONS = {
    1: (
        np.array(
            [
                [0.26, 0.61, 0.26, -1.28, -0.02, -0.23, -0.38, -0.34, 0.11],
                [1.56, 0.24, 1.11, -0.87, -0.12, 0.33, -0.09, -0.2, -0.28],
                [-0.08, 0.05, 1.17, -1.33, 0.02, -0.16, 0.19, -0.36, 0.05],
            ]
        ),
        np.array(
            [
                [-0.16, 0.59, 0.14, -0.86, -0.03, -0.19, -0.12, -0.35, -0.4],
                [1.48, 1.03, 1.15, -1.72, -0.39, 0.64, 0.13, -1.05, 0.69],
                [-0.07, -0.1, 1.13, -1.2, -0.06, -0.18, 0.09, -0.17, -0.29],
            ]
        ),
    ),
    2: (WITHOUT_BATTERY, WITH_BATTERY),
}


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
    terms[..., 9] = solo / 3
    terms[..., 10:] = _shares_left(traffic, entries, remaining / (solo * slots))
    np.log(terms, out=terms)
    terms[..., 0], terms[..., 5] = 1, slots == 1
    begun = traffic.remaining < traffic.size
    terms[..., 7] = begun * (last - remaining / slots) / (last + remaining / slots)
    return terms


def _shares_left(traffic: Traffic, entries: dict[str, Array], need: Array) -> Array:
    """The last two terms before their logarithm, (..., K, 2), from the links' gains alone.

    They tell the rule how crowded the network is, whatever its size. `need`, (..., K), is the rate
    that each frame needs, over its UE's solo rate.
    """
    gains = from_decibels(entries["gain"]).reshape(*need.shape[:-1], -1, need.shape[-1])
    snr = gains * traffic.max_power[..., None, :]
    hopeful = (traffic.size > 0) & (need <= 1)
    easier = hopeful[..., None] & (need[..., None] < need[..., None, :])
    others = snr @ hopeful[..., None] - snr * hopeful[..., None, :]
    alone = (snr / (1 + snr)).sum(-2) + 1e-9
    left = [(snr / (1 + snr + load)).sum(-2) / alone for load in (snr @ easier, others)]
    return np.maximum(np.stack(left, -1), 1e-3)


def constants_for(traffic: Traffic) -> Array:
    """The tuned constants, (3, terms), for traffic with or without batteries."""
    return WITHOUT_BATTERY if np.isinf(traffic.energy).all() else WITH_BATTERY


def scores_of(traffic: Traffic, entries: dict[str, Array], constants: Array | None = None) -> Array:
    """The rule's three scores for each UE, (..., K, 3), under `constants`, (..., 3, terms)."""
    chosen = constants_for(traffic) if constants is None else constants
    return weigh(terms_of(traffic, entries), chosen)


def weigh(terms: Array, constants: Array) -> Array:
    """The scores, (..., K, 3). The constants of an older rule weigh only the first terms."""
    return terms[..., : constants.shape[-1]] @ constants.mT


def action_of(scores: Array, traffic: Traffic) -> Array:
    """The priority action for scores (..., K, 3). A frame is given up if its third is positive."""
    wanted = (traffic.size > 0) & (scores[..., 2] <= 0)
    factors = np.exp(scores[..., :2].clip(-50, 50))
    return priority_action(relative(factors[..., 0] * wanted), factors[..., 1])


def urgency(traffic: Traffic, entries: dict[str, Array], constants: Array | None = None) -> Array:
    """The tuned rule's action for `action="priorities"`, (..., 2K)."""
    return action_of(scores_of(traffic, entries, constants), traffic)
