"""What tables and figures share: their style, and keeping users' names plain text."""
