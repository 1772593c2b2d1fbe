"""Our graph policy for Stable-Baselines3, ready to train."""

# Saved models name these classes by that module, so they stay there.
from .training.ppo import CentredOnEachDrop, GraphPolicy, graph_ppo

__all__ = ["CentredOnEachDrop", "GraphPolicy", "graph_ppo"]
