"""A weights file: its card, which says how to rebuild it, and its arrays."""

import json
from pathlib import Path
from typing import Any, Literal, TypeAlias

from safetensors import SafetensorError, safe_open
from safetensors.numpy import load_file
from safetensors.numpy import save as serialised

from cfenv.benchmark.records import TrainingBudget
from cfenv.support.arrays import Array
from cfenv.support.files import atomic, check_file, check_version, file_digest
from cfenv.support.validation import Settings, finite_array

# Version 2 is written only for a card with one of its last two fields.
FORMAT_VERSION = 2
MAX_BYTES = 500_000_000
SHIPPED = Path(__file__).parent.parent / "weights"
GENERAL = SHIPPED / "general.all.0.safetensors"

ModelKind: TypeAlias = Literal[
    "graph",
    "unfolded",
    "mlp",
    "scheduler",
    "general",
    "unfolded-general",
    "local",
    "corrector",
    "links",
    "pilots",
    "powers",
    "directions",
    "simple",
    "simple-ue",
]


class Card(Settings):
    """What a weights file says of itself."""

    agent: str
    model: ModelKind
    architecture: dict[str, Any]
    task: dict[str, Any]
    training: TrainingBudget
    # See `cfenv.benchmark.exposure.network_marks`.
    network_marks: tuple[str, ...] = ()
    # The file beside this one that holds an `unfolded` model's start, and the hash of that file.
    start: tuple[str, str] | None = None


def read_card(path: Path) -> Card:
    """A file's card, without its weights."""
    check_file(path, MAX_BYTES)
    try:
        with safe_open(path, "np") as file:
            metadata = file.metadata() or {}
        version, fields = int(metadata["format_version"]), json.loads(metadata["card"])
    except (SafetensorError, KeyError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged or was not written by `cfenv train` ({error!r}): "
            "train again, or wrap your own weights in a module:callable"
        ) from None
    check_version(path, version, FORMAT_VERSION)
    return Card(**fields)


def all_arrays(path: Path) -> dict[str, Array]:
    """A file's weights by name, with those of its start if another file holds them."""
    arrays, start = load_file(path), read_card(path).start
    if start is not None:
        name, digest = start
        places = [folder / Path(name).name for folder in (path.parent, SHIPPED)]
        found = [each for each in places if each.is_file() and file_digest(each).hex() == digest]
        if not found:
            raise ValueError(f"its start, {name}, is missing or has changed")
        arrays |= {f"start.{key}": values for key, values in load_file(found[0]).items()}
    return arrays


def read_arrays(path: Path, shapes: dict[str, tuple[int, ...]]) -> dict[str, Array]:
    """A file's weights by name, which must be finite and have exactly these `shapes`."""
    try:
        arrays = all_arrays(path)
        if strays := sorted(arrays.keys() ^ shapes.keys()):
            raise ValueError(f"{strays[0]} is missing or unexpected")
        return {name: finite_array(name, arrays[name], shapes[name], float) for name in shapes}
    except (SafetensorError, TypeError, ValueError) as error:
        raise misfitting_weights(path, error) from None


def misfitting_weights(path: Path, error: Exception) -> ValueError:
    """The error for weights that are not what their card says."""
    return ValueError(f"{path}'s weights do not fit its card ({error}): train again")


def save(path: Path, weights: dict[str, Array], card: Card) -> None:
    """Write some weights and their card atomically."""
    if any(name.startswith("start.") for name in weights):
        card = card.replace(start=None)
    unused = {name for name in ("network_marks", "start") if not getattr(card, name)}
    version = 1 if len(unused) == 2 else FORMAT_VERSION
    metadata = {"format_version": str(version), "card": card.model_dump_json(exclude=unused)}
    with atomic(path) as temporary:
        temporary.write_bytes(
            serialised(weights, metadata)
        )  # `save_file` would hide it from others.
