"""From TOML files and dicts to a checked study, with the user's files and code."""
