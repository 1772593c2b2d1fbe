"""The environments: single, vectorised and multi-agent, on one core."""
