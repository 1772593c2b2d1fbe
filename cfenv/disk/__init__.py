"""Files as such: text, named arrays, atomic writes and locks. Nothing here knows of radio."""
