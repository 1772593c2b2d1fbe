"""The learned scheduler for CellFreeTraffic-v0: a graph network that corrects `urgency`."""
