"""The observation as a graph, for graph neural networks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from cfenv.formulas.algebra import indices, library, moved
from cfenv.support.arrays import Tensor
from cfenv.tasks.entries import ObservationEntry
from cfenv.tasks.layout import entries_of, unflatten
from cfenv.tasks.task import EnvOrTask, task_of

EdgeKind = tuple[str, str, str]

HEARS, REACHES = ("ap", "hears", "ue"), ("ue", "reaches", "ap")
SHARES_PILOT = ("ue", "shares_pilot", "ue")


class Graph(NamedTuple):
    """B networks as one graph without edges between them, in the form of PyTorch Geometric.

    Nodes are numbered network by network, so the UEs' outputs, (B·K, width), become actions by
    `reshape(B, -1)`. The features' widths do not depend on M and K, unless the action sets more
    than the precoders.

    Attributes:
        nodes: the features of each "ap", (B·M, width), and of each "ue", (B·K, width). Both begin
            with a 1, and both hold the entries that belong to the whole network.
        edges: the source and the target of each edge, (2, E). ("ap", "hears", "ue") and
            ("ue", "reaches", "ap") each have all B·M·K links, in that order.
            ("ue", "shares_pilot", "ue") joins the UEs on one pilot, in both directions.
        edge_features: those of the links, (B·M·K, width), under both of their kinds.
        columns: for "ap", "ue" and "link", the columns that each entry of the observation takes.
    """

    nodes: dict[str, Tensor]
    edges: dict[EdgeKind, Tensor]
    edge_features: dict[EdgeKind, Tensor]
    columns: dict[str, dict[str, slice]]


def graph_from_observation(observation: dict[str, Tensor] | Tensor, env: EnvOrTask) -> Graph:
    """All that an observation shows, as nodes, edges and their features.

    Args:
        observation: one of any kind, or a batch of B, from either environment.
        env: the environment or its task.

    Returns:
        The graph. It holds torch tensors if the observation does, and otherwise NumPy arrays.
    """
    task = task_of(env)
    if isinstance(observation, dict):
        observation = {key: _as_batch(values) for key, values in observation.items()}
    entries = unflatten(_as_batch(observation), task)
    gains = entries["gain"]
    xp, (count, num_aps, num_ues) = library(gains), gains.shape
    features = features_of(entries, entries_of(task))
    links = indices(count * num_aps * num_ues, gains)
    aps, ues = links // num_ues, links // (num_aps * num_ues) * num_ues + links % num_ues
    others = indices(num_ues, gains)[:, None] != indices(num_ues, gains)
    row, first, second = xp.where((entries["pilots"] > 0.5) & others)
    edges = {HEARS: [aps, ues], REACHES: [ues, aps]}
    edges[SHARES_PILOT] = [row * num_ues + first, row * num_ues + second]
    joined = {kind: xp.concatenate(list(each.values()), -1) for kind, each in features.items()}
    nodes = {kind: each.reshape(-1, each.shape[-1]) for kind, each in joined.items()}
    of_links = nodes.pop("link")
    return Graph(
        nodes,
        {kind: xp.stack(ends) for kind, ends in edges.items()},
        {HEARS: of_links, REACHES: of_links},
        {kind: _columns(each) for kind, each in features.items()},
    )


def features_of(
    entries: dict[str, Tensor], described: Sequence[ObservationEntry]
) -> dict[str, dict[str, Tensor]]:
    """The `described` entries of a batch, by "ap", "ue" or "link" and by key: (B, count, width)."""
    gains = entries["gain"]
    xp, (count, num_aps, num_ues) = library(gains), gains.shape
    ones = {"ap": xp.ones_like(gains[:, :, :1]), "ue": xp.ones_like(gains[:, 0, :, None])}
    features: dict[str, dict[str, Tensor]] = {kind: {"one": each} for kind, each in ones.items()}
    features["link"] = {}
    for entry in sorted(described, key=lambda entry: entry.key):
        values, axes = entries[entry.key], "K" if callable(entry.axes) else entry.axes
        if "M" in axes and "K" in axes:
            values = moved(values, 1 + axes.index("M"), 1)
            values = moved(values, 2 + axes.replace("M", "", 1).index("K"), 2)
            features["link"][entry.key] = values.reshape(count, num_aps * num_ues, -1)
        elif "M" in axes or ("K" in axes and entry.key != "pilots"):
            letter, kind = ("M", "ap") if "M" in axes else ("K", "ue")
            values = moved(values, 1 + axes.index(letter), 1)
            features[kind][entry.key] = values.reshape(*ones[kind].shape[:2], -1)
        elif entry.key != "pilots":
            for kind, each in ones.items():
                features[kind][entry.key] = each * values.reshape(count, 1, -1)

    return features


def _as_batch(values: Any) -> Any:
    return values[None] if getattr(values, "ndim", None) == 1 else values


def _columns(features: dict[str, Tensor]) -> dict[str, slice]:
    columns, start = {}, 0
    for key, values in features.items():
        columns[key] = slice(start, start := start + values.shape[-1])
    return columns
