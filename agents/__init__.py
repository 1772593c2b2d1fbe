"""Learned precoders and their weights. Training them needs the `agents` extra."""
