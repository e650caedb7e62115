"""The config: its keys (`schema`, `keys`), and how files and presets are read (`loading`)."""
