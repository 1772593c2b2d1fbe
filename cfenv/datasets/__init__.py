"""Supervised training sets: observations with a policy's actions and scores."""

from cfenv.datasets.reading import Examples, load_dataset
from cfenv.datasets.writing import write_dataset

__all__ = ["Examples", "load_dataset", "write_dataset"]
