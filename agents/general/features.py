"""The general precoder's features and choices by name, and the linear maps that they make.

The readable form and the compiled form both build on this, so their orders and widths cannot drift
apart. An instance holds a tensor for each name, or else each name's place, as in `UE_SENSE`.
"""

from typing import Any, NamedTuple

from cfenv.support.arrays import Tensor

from ..layers import Linear, Shapes


class LinkFeatures(NamedTuple):
    """What is fixed about a link."""

    snr: Tensor
    snr_over_load: Tensor
    missed_share: Tensor
    known_share: Tensor
    steady_share: Tensor
    serving: Tensor
    transmit_focus: Tensor
    receive_focus: Tensor
    partners_snr: Tensor


class UeFeatures(NamedTuple):
    """What is fixed about a UE."""

    priority: Tensor
    log_priority: Tensor
    snr: Tensor
    group_size: Tensor


class Context(NamedTuple):
    """What all links and UEs share: the receiver's style, the objective, and the arrays' sizes."""

    plain: Tensor
    local: Tensor
    joint: Tensor
    sum: Tensor
    proportional_fair: Tensor
    max_min: Tensor
    ap_antennas: Tensor
    ue_antennas: Tensor


class LinkSenses(NamedTuple):
    """What a layer notices of a link under the precoders so far."""

    sinr: Tensor
    alignment: Tensor
    suppression: Tensor
    load: Tensor
    share: Tensor
    partners_share: Tensor


class UeSenses(NamedTuple):
    """What a layer notices of a UE."""

    sinr: Tensor
    log_rate: Tensor
    rate: Tensor
    relative_rate: Tensor
    log_power: Tensor
    power: Tensor
    focus: Tensor
    gain: Tensor
    coherent: Tensor
    urgency: Tensor
    own_view: Tensor
    others_view: Tensor


class Pressures(NamedTuple):
    """What a UE chooses its step from."""

    balance: Tensor
    price: Tensor
    spread: Tensor
    benefit: Tensor


class Leak(NamedTuple):
    """How much of a link's signal passes an MMSE receiver, against the log of its SINR."""

    slope: Tensor
    shift: Tensor


class LinkChoices(NamedTuple):
    """A layer's corrections to the rough model of a link."""

    gain: Tensor
    cost: Tensor
    echo: Tensor
    wish: Tensor


class PriorityChoices(NamedTuple):
    """A layer's corrections to a UE's channel and weight."""

    scale: Tensor
    nudge: Tensor
    pace: Tensor


class StepChoices(NamedTuple):
    """How a UE's precoder moves."""

    first: Tensor
    second: Tensor
    momentum: Tensor
    level: Tensor
    push: Tensor
    limit: Tensor
    damping: Tensor
    relief: Tensor
    own_view: Tensor
    others_view: Tensor
    unused: Tensor  # The shipped weights have this output.


def _places(kind: Any) -> Any:
    return kind(*range(len(kind._fields)))


LINK_FEATURE, UE_FEATURE, CONTEXT = map(_places, (LinkFeatures, UeFeatures, Context))
LINK_SENSE, UE_SENSE, PRESSURE = map(_places, (LinkSenses, UeSenses, Pressures))
LEAK, LINK_CHOICE, PRIORITY, STEP = map(_places, (Leak, LinkChoices, PriorityChoices, StepChoices))


def embeddings(link_width: int, ue_width: int) -> Shapes:
    """The linear maps before the first layer."""
    return {
        "embed_links": Linear(len(LINK_FEATURE) + len(CONTEXT), link_width),
        "embed_ues": Linear(len(UE_FEATURE) + len(CONTEXT), ue_width),
    }


def layer_maps(link_width: int, ue_width: int) -> Shapes:
    """Each layer's linear maps. Their small outputs let training start at the rough model."""
    return {
        "leak": Linear(link_width, len(LEAK), start=0.05),
        "link_in": Linear(link_width + len(LINK_SENSE), link_width),
        "from_ues": Linear(ue_width, link_width),
        "from_aps": Linear(link_width, link_width),
        "link_out": Linear(link_width, link_width),
        "link_choices": Linear(link_width, len(LINK_CHOICE), start=0.05),
        "ue_in": Linear(3 * ue_width + link_width + len(UE_SENSE), ue_width),
        "ue_out": Linear(ue_width, ue_width),
        "priority": Linear(ue_width, len(PRIORITY), start=0.05),
        "pressure": Linear(ue_width + link_width + len(PRESSURE), ue_width),
        "ue_choices": Linear(ue_width, len(STEP), start=0.05),
    }
