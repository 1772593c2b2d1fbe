"""Tasks, suites and training runs as TOML files, which `cfenv.configs` finds by name."""
