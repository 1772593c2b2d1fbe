"""Making sense of other people's files: their names, units, axes and tables."""
