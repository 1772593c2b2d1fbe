"""A Gymnasium environment and benchmark for uplink precoding in cell-free massive MIMO.

Importing this package registers `CellFreeUplink-v0` and the other ids that `cfenv list` shows.
"""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium

from cfenv import version
from cfenv.channels import ChannelModel, Channels, Sites
from cfenv.channels.network import Network
from cfenv.channels.scenario import Scenario
from cfenv.downlink import DOWNLINK_ID
from cfenv.envs.agents import from_agents
from cfenv.envs.batching import Batching
from cfenv.envs.methods import load_policy
from cfenv.envs.policies import Policy
from cfenv.envs.relative import RelativeReward
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.envs.solvers import iterates_of
from cfenv.formulas.actions import Decision
from cfenv.formulas.algebra import array_namespace
from cfenv.formulas.lsfd import Moments
from cfenv.io.networks import load_network, load_networks, save_network, save_networks
from cfenv.io.options import Reading
from cfenv.objectives import DecisionObjective, Objective
from cfenv.receivers import Problem, Receiver, make_problem
from cfenv.receivers.choice import Choice
from cfenv.receivers.compiled import estimate_covariance
from cfenv.receivers.fronthaul import fronthaul_feedback, fronthaul_uplink
from cfenv.receivers.lsfd import Lsfd
from cfenv.receivers.precoders import Precoders
from cfenv.simple import (
    SIMPLE_PILOTS_ID,
    SIMPLE_TRAFFIC_ID,
    SIMPLE_UE_ID,
    SIMPLE_UPLINK_ID,
    from_simple,
)
from cfenv.support.arrays import Array, Tensor
from cfenv.support.parts import Part
from cfenv.support.registry import register
from cfenv.support.validation import UnsupportedTask
from cfenv.tasks.dynamics import Dynamics, Generators, Outcome
from cfenv.tasks.entries import ObservationEntry
from cfenv.tasks.graphs import Graph, graph_from_observation
from cfenv.tasks.knowledge import Knowledge
from cfenv.tasks.layout import network_from_observation, problem_from_observation, unflatten
from cfenv.tasks.state import EpisodeState
from cfenv.tasks.still import Still
from cfenv.tasks.task import ENVIRONMENT_ID, Task, load_task
from cfenv.traffic import TRAFFIC_ID, CellFreeTrafficEnv, traffic_from_observation

if TYPE_CHECKING:
    from cfenv import benchmark
    from cfenv import datasets as datasets
    from cfenv import differentiable as differentiable
    from cfenv import leaderboard as leaderboard
    from cfenv.benchmark import compare, evaluate
    from cfenv.benchmark.learners import Learning
    from cfenv.benchmark.learning import evaluate_learner
    from cfenv.benchmark.part_checks import check_part
    from cfenv.benchmark.sweeps import Sweep, sweep
    from cfenv.benchmark.traces import Convergence
    from cfenv.benchmark.tracing import convergence
    from cfenv.leaderboard.paper_table import table

__version__ = version.__version__
__all__ = [
    "Array",
    "Batching",
    "CellFreeTrafficEnv",
    "CellFreeUplinkEnv",
    "ChannelModel",
    "Channels",
    "Choice",
    "Convergence",
    "Decision",
    "DecisionObjective",
    "Dynamics",
    "EpisodeState",
    "Generators",
    "Graph",
    "Knowledge",
    "Learning",
    "Lsfd",
    "Moments",
    "Network",
    "Objective",
    "ObservationEntry",
    "Outcome",
    "Part",
    "Policy",
    "Precoders",
    "Problem",
    "Reading",
    "Receiver",
    "RelativeReward",
    "Scenario",
    "Sites",
    "Still",
    "Sweep",
    "Task",
    "Tensor",
    "UnsupportedTask",
    "array_namespace",
    "benchmark",
    "check_part",
    "compare",
    "convergence",
    "estimate_covariance",
    "evaluate",
    "evaluate_learner",
    "from_agents",
    "from_simple",
    "fronthaul_feedback",
    "fronthaul_uplink",
    "graph_from_observation",
    "iterates_of",
    "load_network",
    "load_networks",
    "load_policy",
    "load_task",
    "make_problem",
    "network_from_observation",
    "problem_from_observation",
    "register",
    "save_network",
    "save_networks",
    "sweep",
    "table",
    "traffic_from_observation",
    "unflatten",
]

gymnasium.register(
    ENVIRONMENT_ID,
    entry_point="cfenv.envs.single:CellFreeUplinkEnv",
    vector_entry_point="cfenv.envs.vector:CellFreeVectorEnv",
)
gymnasium.register(
    TRAFFIC_ID,
    entry_point="cfenv.traffic:CellFreeTrafficEnv",
    vector_entry_point="cfenv.traffic:CellFreeTrafficVectorEnv",
)
gymnasium.register(
    DOWNLINK_ID,
    entry_point="cfenv.downlink:CellFreeDownlinkEnv",
    vector_entry_point="cfenv.downlink:CellFreeDownlinkVectorEnv",
)
gymnasium.register(
    SIMPLE_UPLINK_ID,
    entry_point="cfenv.simple:SimpleUplinkEnv",
    vector_entry_point="cfenv.simple:SimpleUplinkVectorEnv",
)
gymnasium.register(
    SIMPLE_TRAFFIC_ID,
    entry_point="cfenv.simple:SimpleTrafficEnv",
    vector_entry_point="cfenv.simple:SimpleTrafficVectorEnv",
)
gymnasium.register(
    SIMPLE_PILOTS_ID,
    entry_point="cfenv.simple:SimplePilotsEnv",
    vector_entry_point="cfenv.simple:SimplePilotsVectorEnv",
)
gymnasium.register(SIMPLE_UE_ID, vector_entry_point="cfenv.simple:UeRows")


_LATE = {"check_part": "benchmark.part_checks", "compare": "benchmark", "evaluate": "benchmark"}
_LATE |= {"convergence": "benchmark.tracing", "Convergence": "benchmark.traces"}
_LATE |= {
    "evaluate_learner": "benchmark.learning",
    "Learning": "benchmark.learners",
    "sweep": "benchmark.sweeps",
    "Sweep": "benchmark.sweeps",
    "table": "leaderboard.paper_table",
}


def __getattr__(name: str) -> Any:
    # These load on first use, as they bring in torch or SciPy.
    if name in ("benchmark", "datasets", "differentiable", "leaderboard"):
        return importlib.import_module(f"cfenv.{name}")
    if name in _LATE:
        return getattr(importlib.import_module(f"cfenv.{_LATE[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
