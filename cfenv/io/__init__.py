"""Reading and writing networks: our own files, other people's, and folders of either."""
