"""Tasks, suites and training runs as TOML files, which `cfenv.support.configs` finds by name."""
