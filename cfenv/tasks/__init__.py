"""Tasks and their episodes: what is shown, what an action means, and what a step pays."""
