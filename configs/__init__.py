"""Tasks, suites and training runs as TOML files, which `cfenv.disk.configs` finds by name."""
