"""The graph network of `gnn`, `ppo` and `sac`."""
