"""The solvers that tasks rely on: I-WMMSE, and gradient ascent where that does not apply."""
