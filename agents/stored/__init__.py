"""Weights files: what they hold, which tasks they cover, and how they play."""
