"""A network that learns what it costs two UEs to share a pilot."""
