"""Trained models as safetensors files, with a card that says how to rebuild and credit them."""

import json
from pathlib import Path
from typing import Any, Literal, TypeAlias

from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from cfenv.benchmark.results import TrainingBudget
from cfenv.io.files import atomic, check_file, check_version
from cfenv.validation import Settings

from .general.model import GeneralPrecoder
from .graph import GraphPrecoder
from .mlp import Mlp
from .scheduler.parameters import SchedulerNetwork
from .unfolded import Unfolded

FORMAT_VERSION = 1
MAX_BYTES = 500_000_000
SHIPPED = Path(__file__).parent / "weights"
GENERAL = SHIPPED / "general.all.0.safetensors"

ModelKind: TypeAlias = Literal[
    "graph", "unfolded", "mlp", "scheduler", "general", "unfolded-general"
]


class Card(Settings):
    """What a weights file says of itself."""

    agent: str
    model: ModelKind
    architecture: dict[str, Any]
    task: dict[str, Any]
    training: TrainingBudget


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
    metadata = {"format_version": str(FORMAT_VERSION), "card": card.model_dump_json()}
    with atomic(path) as temporary:
        save_file(state, temporary, metadata)


def read_card(path: Path) -> Card:
    """A file's card, without its weights."""
    check_file(path, MAX_BYTES)
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
        version, fields = int(metadata["format_version"]), json.loads(metadata["card"])
    except (SafetensorError, KeyError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged or was not written by `cfenv train` ({error!r}): "
            "train again, or wrap your own weights in a module:callable"
        ) from None
    check_version(path, version, FORMAT_VERSION)
    return Card(**fields)


def load(path: Path) -> tuple[nn.Module, Card]:
    """A trained model and its card."""
    card = read_card(path)
    try:
        model = build(card.model, card.architecture)
        model.load_state_dict(load_file(path))
    except (TypeError, RuntimeError) as error:
        raise ValueError(f"{path}'s weights do not fit its card ({error}): train again") from None
    return model.eval(), card
