"""Objectives: what makes one number of the UEs' spectral efficiencies."""

from cfenv.objectives.base import Objective
from cfenv.objectives.of_decisions import DecisionObjective
from cfenv.objectives.of_rates import MaxMin, ProportionalFair, WeightedSum

__all__ = ["DecisionObjective", "MaxMin", "Objective", "ProportionalFair", "WeightedSum"]
