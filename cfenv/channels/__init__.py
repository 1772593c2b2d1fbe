"""Channel models: how the statistics of a drop's links are drawn."""

from cfenv.channels.base import ChannelModel, Channels, Sites
from cfenv.channels.cities import RayTraced
from cfenv.channels.models import Independent, Kronecker, LocalScattering, Weichselberger

__all__ = [
    "ChannelModel",
    "Channels",
    "Independent",
    "Kronecker",
    "LocalScattering",
    "RayTraced",
    "Sites",
    "Weichselberger",
]
