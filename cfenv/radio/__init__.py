"""The radio model: scenarios, the networks drawn from them, and their signalling load."""
