"""Classical power allocation for the downlink."""

from .ascent import gradient_iterates
from .rules import fractional
from .wmmse import wmmse_iterates

__all__ = ["fractional", "gradient_iterates", "wmmse_iterates"]
