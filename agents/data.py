"""A training set from `cfenv dataset`, for torch."""

import os
from typing import Any

from torch.utils.data import Dataset, default_convert

from cfenv.datasets import load_dataset
from cfenv.datasets.reading import Index

__all__ = ["Demonstrations"]


class Demonstrations(Dataset[dict[str, Any]]):
    """The examples in a folder from `cfenv dataset`, as a torch Dataset of float32 tensors.

    An example is a dict of "observation", "action", "score" and "spectral_efficiency". Examples
    are read one by one, so the set may be shuffled and may be larger than the memory.

    Args:
        folder: what `cfenv dataset` wrote.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.examples = load_dataset(folder)

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: Index) -> dict[str, Any]:
        return default_convert(self.examples[index])
