"""What every other package uses: array types, input checks, threads and entry points."""
