"""The published results, which the package holds so that nobody need score them again."""
