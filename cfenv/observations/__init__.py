"""From episodes to observations, and from those back to problems."""
