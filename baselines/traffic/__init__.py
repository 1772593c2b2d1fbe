"""Classical policies for CellFreeTraffic-v0."""
