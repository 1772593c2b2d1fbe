"""The receivers, each of which turns a network into a precoding problem."""

from cfenv.receivers.base import Receiver
from cfenv.receivers.centralized import CentralizedMmse
from cfenv.receivers.decoder import Decoder
from cfenv.receivers.lsfd import LocalMmse, MaximumRatio, SampledMaximumRatio
from cfenv.receivers.problem import Problem, QuadraticModel
from cfenv.receivers.rules import make_problem

__all__ = [
    "RECEIVERS",
    "SAMPLED",
    "CentralizedMmse",
    "Decoder",
    "LocalMmse",
    "MaximumRatio",
    "Problem",
    "QuadraticModel",
    "Receiver",
    "make_problem",
]

# The names of the built-in receivers.
SAMPLED = (LocalMmse.name, SampledMaximumRatio.name)
RECEIVERS = (MaximumRatio.name, *SAMPLED, CentralizedMmse.name)
