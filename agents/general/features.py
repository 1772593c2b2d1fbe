"""The general precoder's features and choices by name, and the linear maps that they make.

The torch form and the compiled form both build on this, so their orders and widths cannot drift
apart. An instance holds a tensor for each name, or else each name's place, as in `UE_SENSE`.
"""

from typing import Any, NamedTuple


class LinkFeatures(NamedTuple):
    """What is fixed about a link."""

    snr: Any
    snr_over_load: Any
    missed_share: Any
    known_share: Any
    steady_share: Any
    serving: Any
    transmit_focus: Any
    receive_focus: Any
    partners_snr: Any


class UeFeatures(NamedTuple):
    """What is fixed about a UE."""

    priority: Any
    log_priority: Any
    snr: Any
    group_size: Any


class Context(NamedTuple):
    """What all links and UEs share: the receiver's style, the objective, and the arrays' sizes."""

    plain: Any
    local: Any
    joint: Any
    sum: Any
    proportional_fair: Any
    max_min: Any
    ap_antennas: Any
    ue_antennas: Any


class LinkSenses(NamedTuple):
    """What a layer notices of a link under the precoders so far."""

    sinr: Any
    alignment: Any
    suppression: Any
    load: Any
    share: Any
    partners_share: Any


class UeSenses(NamedTuple):
    """What a layer notices of a UE."""

    sinr: Any
    log_rate: Any
    rate: Any
    relative_rate: Any
    log_power: Any
    power: Any
    focus: Any
    gain: Any
    coherent: Any
    urgency: Any
    own_view: Any
    others_view: Any


class Pressures(NamedTuple):
    """What a UE chooses its step from."""

    balance: Any
    price: Any
    spread: Any
    benefit: Any


class Leak(NamedTuple):
    """How much of a link's signal passes an MMSE receiver, against the log of its SINR."""

    slope: Any
    shift: Any


class LinkChoices(NamedTuple):
    """A layer's corrections to the rough model of a link."""

    gain: Any
    cost: Any
    echo: Any
    wish: Any


class PriorityChoices(NamedTuple):
    """A layer's corrections to a UE's channel and weight."""

    scale: Any
    nudge: Any
    pace: Any


class StepChoices(NamedTuple):
    """How a UE's precoder moves."""

    first: Any
    second: Any
    momentum: Any
    level: Any
    push: Any
    limit: Any
    damping: Any
    relief: Any
    own_view: Any
    others_view: Any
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
