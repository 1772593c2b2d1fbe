"""Trained models in torch, to and from safetensors files."""

from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save as serialised
from torch import Tensor, nn

from cfenv.support.files import atomic

from ..general.model import GeneralPrecoder
from ..graph.model import GraphPrecoder
from ..sb3_models.mlp import Mlp
from ..scheduler.parameters import LinearMaps, SchedulerNetwork
from ..unfolded.model import Unfolded
from .cards import (
    FORMAT_VERSION,
    Card,
    ModelKind,
    all_arrays,
    misfitting_weights,
    read_card,
)
from .shapes import LINEAR_MAPS


def build(model: ModelKind, architecture: dict[str, Any]) -> nn.Module:
    """An untrained model."""
    if model == "general":
        return GeneralPrecoder(**architecture)
    if model == "unfolded-general":
        return Unfolded(GeneralPrecoder(**architecture))
    if model == "scheduler":
        return SchedulerNetwork(**architecture)
    if model in LINEAR_MAPS:
        return LinearMaps(LINEAR_MAPS[model](**architecture))
    if model == "mlp":
        return Mlp(**architecture)
    graph = GraphPrecoder(**architecture)
    return Unfolded(graph) if model == "unfolded" else graph


def save(path: Path, state: dict[str, Tensor], card: Card) -> None:
    """Write a model's state and its card atomically."""
    if any(name.startswith("start.") for name in state):
        card = card.replace(start=None)
    unused = {name for name in ("network_marks", "start") if not getattr(card, name)}
    version = 1 if len(unused) == 2 else FORMAT_VERSION
    metadata = {"format_version": str(version), "card": card.model_dump_json(exclude=unused)}
    with atomic(path) as temporary:
        temporary.write_bytes(serialised(state, metadata))  # `save_file` would hide it from others.


def load(path: Path) -> tuple[nn.Module, Card]:
    """A trained model and its card."""
    card = read_card(path)
    try:
        model = build(card.model, card.architecture)
        model.load_state_dict({name: torch.tensor(v) for name, v in all_arrays(path).items()})
    except (TypeError, ValueError, RuntimeError) as error:
        raise misfitting_weights(path, error) from None
    return model.eval(), card
