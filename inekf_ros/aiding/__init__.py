"""One measurement model for each aiding sensor. They run at low rates, so they use plain NumPy."""
