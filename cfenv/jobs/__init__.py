"""Long work as small jobs: run here, in processes or on Dask, and saved as each one ends."""
