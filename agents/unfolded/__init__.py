"""`unfolded`: three WMMSE updates from a learned start."""
