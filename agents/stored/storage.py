"""Trained models in torch, to and from safetensors files."""

from pathlib import Path
from typing import Any

from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from cfenv.disk.files import atomic

from ..general.model import GeneralPrecoder
from ..graph.model import GraphPrecoder
from ..sb3_models.mlp import Mlp
from ..scheduler.parameters import SchedulerNetwork
from ..unfolded.model import Unfolded
from .cards import (
    FORMAT_VERSION,
    Card,
    ModelKind,
    misfitting_weights,
    read_card,
)


def build(model: ModelKind, architecture: dict[str, Any]) -> nn.Module:
    """An untrained model."""
    if model == "general":
        return GeneralPrecoder(**architecture)
    if model == "unfolded-general":
        return Unfolded(GeneralPrecoder(**architecture))
    if model == "scheduler":
        return SchedulerNetwork(**architecture)
    if model == "mlp":
        return Mlp(**architecture)
    graph = GraphPrecoder(**architecture)
    return Unfolded(graph) if model == "unfolded" else graph


def save(path: Path, state: dict[str, Tensor], card: Card) -> None:
    """Write a model's state and its card atomically."""
    version, unused = (FORMAT_VERSION, None) if card.network_marks else (1, {"network_marks"})
    metadata = {"format_version": str(version), "card": card.model_dump_json(exclude=unused)}
    with atomic(path) as temporary:
        save_file(state, temporary, metadata)


def load(path: Path) -> tuple[nn.Module, Card]:
    """A trained model and its card."""
    card = read_card(path)
    try:
        model = build(card.model, card.architecture)
        model.load_state_dict(load_file(path))
    except (TypeError, RuntimeError) as error:
        raise misfitting_weights(path, error) from None
    return model.eval(), card
