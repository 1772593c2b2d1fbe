"""Objectives: what makes one number of the UEs' spectral efficiencies."""

from cfenv.objectives.base import Objective
from cfenv.objectives.fair import MaxMin, ProportionalFair
from cfenv.objectives.of_decisions import DecisionObjective
from cfenv.objectives.weighted_sum import WeightedSum

__all__ = ["DecisionObjective", "MaxMin", "Objective", "ProportionalFair", "WeightedSum"]
