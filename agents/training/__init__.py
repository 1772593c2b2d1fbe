"""Training, as behind `cfenv train`."""

from .run import train

__all__ = ["train"]
