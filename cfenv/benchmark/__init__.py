"""Scoring policies on frozen suites."""

from cfenv.benchmark.differences import Difference, compare
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.evaluation import evaluate
from cfenv.benchmark.records import TrainingBudget
from cfenv.benchmark.results import Result, load_result
from cfenv.benchmark.statistics import Summary, interquartile_mean, performance_profile, summarize
from cfenv.benchmark.suite import Suite, load_suite
from cfenv.benchmark.verification import examine, verify

__all__ = [
    "Difference",
    "Drop",
    "Result",
    "Suite",
    "Summary",
    "TrainingBudget",
    "compare",
    "evaluate",
    "examine",
    "interquartile_mean",
    "load_result",
    "load_suite",
    "performance_profile",
    "summarize",
    "verify",
]
