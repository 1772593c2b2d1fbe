"""A paper's experiments, each in one call: convergence, sweeps and tables."""
