"""Learned precoders, their training, and their trained weights. Needs the `agents` extra."""
