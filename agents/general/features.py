"""The general precoder's features and choices by name, and the linear maps that they make.

The torch form and the compiled form both build on this, so their orders and widths cannot drift
apart. An instance holds a tensor for each name, or else each name's place, as in `UE_SENSE`.
"""

from typing import Any, NamedTuple

from cfenv.support.arrays import Tensor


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
    unused: Any  # The shipped weights have this output.


def _places(kind: Any) -> Any:
    return kind(*range(len(kind._fields)))


LINK_FEATURE, UE_FEATURE, CONTEXT = map(_places, (LinkFeatures, UeFeatures, Context))
LINK_SENSE, UE_SENSE, PRESSURE = map(_places, (LinkSenses, UeSenses, Pressures))
LEAK, LINK_CHOICE, PRIORITY, STEP = map(_places, (Leak, LinkChoices, PriorityChoices, StepChoices))


def embeddings(link_width: int, ue_width: int) -> dict[str, tuple[int, int]]:
    """The inputs and outputs of the linear maps before the first layer."""
    return {
        "embed_links": (len(LINK_FEATURE) + len(CONTEXT), link_width),
        "embed_ues": (len(UE_FEATURE) + len(CONTEXT), ue_width),
    }


def layer_maps(link_width: int, ue_width: int) -> dict[str, tuple[int, int]]:
    """The inputs and outputs of each layer's linear maps."""
    return {
        "leak": (link_width, len(LEAK)),
        "link_in": (link_width + len(LINK_SENSE), link_width),
        "from_ues": (ue_width, link_width),
        "from_aps": (link_width, link_width),
        "link_out": (link_width, link_width),
        "link_choices": (link_width, len(LINK_CHOICE)),
        "ue_in": (3 * ue_width + link_width + len(UE_SENSE), ue_width),
        "ue_out": (ue_width, ue_width),
        "priority": (ue_width, len(PRIORITY)),
        "pressure": (ue_width + link_width + len(PRESSURE), ue_width),
        "ue_choices": (ue_width, len(STEP)),
    }
